//! Pipelines: each request has a fate of its own, on a good network and a bad one.

use std::time::Duration;

use tinedb_client::{Client, Config, Error, ErrorCode, Ops, Pipeline, Watch};

use crate::proxy::{Fate, Frame};
use crate::{behind_proxy, connected};

fn increments(count: usize) -> Pipeline {
    let mut pipeline = Pipeline::new();
    (0..count).for_each(|_| pipeline.run(Ops::new().add("count", 1)));
    pipeline
}

#[tokio::test]
async fn each_request_succeeds_or_fails_alone_and_is_answered_in_its_place() {
    let (_server, client) = connected().await;
    client.run(Ops::new().put("kept", "yes").put("doomed", 1)).await.unwrap();
    let mut pipeline = Pipeline::new();
    pipeline.put("nan", f64::NAN);
    pipeline.get("kept");
    pipeline.run(Ops::new().put("undone", 1).check_exists("kept", false));
    pipeline.run(Ops::new().put("nan", f64::NAN));
    pipeline.run(Ops::new().fork("f", Ops::new().add("sum", 7)).join("f"));
    pipeline.delete("doomed");
    pipeline.put("new", 3);
    pipeline.get("absent");
    assert_eq!(pipeline.len(), 8);

    let answers: [_; 8] = client.pipeline(pipeline).await.try_into().unwrap();
    let [nan, kept, undone, nan_in_ops, forked, deleted, put, absent] = answers;
    assert!(matches!((nan, nan_in_ops), (Err(Error::Encode(_)), Err(Error::Encode(_)))));
    assert_eq!(kept.unwrap().value::<String>().unwrap().unwrap(), "yes");
    assert_eq!(undone.unwrap_err().code(), Some(ErrorCode::CheckFailed));
    assert_eq!(forked.unwrap().committed().unwrap().results.get::<[i64; 1]>(1).unwrap(), [7]);
    assert!(matches!(deleted.unwrap().value::<i64>(), Err(Error::Decode(_))));
    assert!(matches!(put.unwrap().committed(), Err(Error::Decode(_))));
    assert_eq!(absent.unwrap().value::<i64>().unwrap(), None);
    for (key, value) in [("undone", None), ("doomed", None), ("new", Some(3))] {
        assert_eq!(client.get(key).await.unwrap(), value, "{key}");
    }
    assert!(client.pipeline(Pipeline::new()).await.is_empty());
}

#[tokio::test]
async fn a_pipeline_may_be_longer_than_the_server_takes_at_once() {
    let (_server, client) = connected().await;
    client.put("k", "v".repeat(1000)).await.unwrap();
    let mut pipeline = Pipeline::new();
    (0..20_000).for_each(|_| pipeline.get("k"));
    let answers = client.pipeline(pipeline).await;
    let length = |answer: Result<tinedb_client::Answer, _>| {
        answer.unwrap().value::<String>().unwrap().unwrap().len()
    };
    assert_eq!(answers.into_iter().map(length).sum::<usize>(), 20_000 * 1000);
}

#[tokio::test]
async fn pipelined_increments_through_random_cuts_apply_once_each() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let mut random = fastrand::Rng::with_seed(6);
    proxy.follow(move |_| match random.u32(..200) {
        0 => Fate::CutAfter(random.usize(..80)),
        _ => Fate::Pass,
    });
    let mut sums = Vec::new();
    for _ in 0..40 {
        for answer in client.pipeline(increments(50)).await {
            sums.push(answer.unwrap().committed().unwrap().results.get::<i64>(0).unwrap());
        }
    }
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=2000), "each increment saw a sum of its own");
    assert!(proxy.connections() > 10, "only {} connections", proxy.connections());
}

#[tokio::test]
async fn a_time_out_keeps_the_answers_that_came() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let mut first = Some(Fate::Swallow);
    proxy.follow(move |frame| first.take_if(|_| frame == Frame::Reply).unwrap_or(Fate::Pass));
    let answers = client.with_timeout(Duration::from_secs(3)).pipeline(increments(5)).await;
    let errors: Vec<_> = answers.into_iter().filter_map(Result::err).collect();
    let [Error::OutcomeUnknown(cause)] = &errors[..] else { panic!("{errors:?}") };
    assert!(matches!(**cause, Error::Timeout(_)));
    assert_eq!(client.get("count").await.unwrap(), Some(5));
    assert_eq!(proxy.connections(), 1, "a connection that answers is kept");
}

#[tokio::test]
async fn without_resending_a_cut_leaves_the_writes_unknown_and_retries_the_reads() {
    let (_server, proxy, client) = behind_proxy(Config::new().resend_writes(false)).await;
    client.put("k", 1).await.unwrap();
    let mut pipeline = increments(1);
    pipeline.get("k");
    proxy.cut(Frame::Reply);
    let [write, read]: [_; 2] = client.pipeline(pipeline).await.try_into().unwrap();
    assert!(matches!(write, Err(Error::OutcomeUnknown(_))), "{write:?}");
    assert_eq!(read.unwrap().value().unwrap(), Some(1));
    assert_eq!(client.get("count").await.unwrap(), Some(1));
}

#[tokio::test]
async fn pipelined_puts_through_random_cuts_apply_once_each() {
    let (server, proxy, client) = behind_proxy(Config::new()).await;
    let direct = Client::connect(server.url()).await.unwrap();
    let mut watch = direct.watch(Watch::prefix("k")).await.unwrap();
    let mut random = fastrand::Rng::with_seed(7);
    proxy.follow(move |_| match random.u32(..300) {
        0 => Fate::CutAfter(random.usize(..80)),
        _ => Fate::Pass,
    });
    let sizes = (0..40).map(|round| 1 + round * 37 % 150);
    for (round, size) in sizes.clone().enumerate() {
        let mut pipeline = Pipeline::new();
        (0..size).for_each(|place| pipeline.put(format!("k{round}:{place}"), 1));
        pipeline.run(Ops::new().add("count", 1));
        assert!(client.pipeline(pipeline).await.iter().all(Result::is_ok));
    }
    direct.put("k-end", 1).await.unwrap();

    let mut written = Vec::new();
    while written.last().is_none_or(|key| key != "k-end") {
        written.extend(watch.next().await.unwrap().changes.iter().map(|it| it.key.to_string()));
    }
    let distinct = written.iter().collect::<std::collections::BTreeSet<_>>().len();
    assert_eq!([written.len(), distinct], [sizes.sum::<usize>() + 1; 2]);
    assert_eq!(client.get("count").await.unwrap(), Some(40));
    assert!(proxy.connections() > 10, "only {} connections", proxy.connections());
}
