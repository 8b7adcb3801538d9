//! The client on a bad network: pipelining, time-outs, reconnection, and writes that apply once.

use std::sync::Arc;
use std::time::Duration;

use tinedb::Server;
use tinedb_client::{Client, Config, Error, ErrorCode, Ops};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::proxy::{Fate, Frame};
use crate::{behind_proxy, server_with};

const BRIEFLY: Duration = Duration::from_millis(50);

#[tokio::test]
async fn ten_thousand_increments_through_random_cuts_end_at_ten_thousand() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let mut random = fastrand::Rng::with_seed(4);
    proxy.follow(move |_| match random.u32(..200) {
        0 => Fate::CutAfter(random.usize(..80)),
        _ => Fate::Pass,
    });
    let mut adders = JoinSet::new();
    for _ in 0..20 {
        let client = client.clone();
        adders.spawn(async move {
            let mut sums = Vec::new();
            for _ in 0..500 {
                sums.push(client.add("count", 1).await.unwrap());
            }
            sums
        });
    }
    let mut sums = adders.join_all().await.concat();
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=10_000), "each increment saw a sum of its own");
    assert_eq!(client.get("count").await.unwrap(), Some(10_000));
    assert!(proxy.connections() > 50, "only {} connections", proxy.connections());
}

#[tokio::test]
async fn transactions_through_random_cuts_commit_once_each() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let mut random = fastrand::Rng::with_seed(5);
    proxy.follow(move |_| match random.u32(..40) {
        0 => Fate::CutAfter(random.usize(..160)),
        _ => Fate::Pass,
    });
    for expected in 1..=300 {
        let sum = client.transact(|txn| async move { txn.add("count", 1).await }).await;
        assert_eq!(sum.unwrap(), expected);
    }
    assert!(proxy.connections() > 20, "only {} connections", proxy.connections());
}

#[tokio::test]
async fn a_resent_put_or_delete_does_not_undo_a_later_write() {
    for is_put in [true, false] {
        let (server, proxy, client) = behind_proxy(Config::new()).await;
        let rival = Client::connect(server.url()).await.unwrap();
        let applied = Arc::new(Notify::new());
        let signal = Arc::clone(&applied);
        proxy.follow(move |frame| match frame {
            Frame::Request => Fate::Pass,
            Frame::Reply => {
                signal.notify_one();
                Fate::Swallow
            }
        });
        let write = async {
            if is_put { client.put("k", "first").await } else { client.delete("k").await }
        };
        let overwrite_and_cut = async {
            applied.notified().await;
            rival.put("k", "second").await.unwrap();
            proxy.cut(Frame::Request);
            client.get::<String>("k").await.unwrap();
        };
        tokio::join!(write, overwrite_and_cut).0.unwrap();
        assert_eq!(rival.get::<String>("k").await.unwrap().unwrap(), "second");
    }
}

#[tokio::test]
async fn answered_writes_share_one_record_but_a_resent_one_keeps_its_own() {
    let (server, proxy, client) = behind_proxy(Config::new()).await;
    proxy.cut(Frame::Reply);
    for count in 1..200 {
        assert_eq!(client.add("count", 1).await.unwrap(), count);
        client.call::<()>("no.such", ()).await.unwrap_err();
    }
    assert_eq!(idempotency_records(&server).await, 2);
    // This one takes over a slot, and is sent twice.
    proxy.cut(Frame::Reply);
    assert_eq!(client.add("count", 1).await.unwrap(), 200);
    assert_eq!(client.get::<i64>("count").await.unwrap(), Some(200));
}

#[tokio::test]
async fn the_records_of_large_replies_are_freed() {
    let (server, _proxy, client) = behind_proxy(Config::new()).await;
    let large = tinedb_client::Ops::new().put("k", "x".repeat(2000)).get("k");
    for _ in 0..2 * 64 {
        client.run(large.clone()).await.unwrap();
    }
    let freed = async { while idempotency_records(&server).await != 0 {} };
    tokio::time::timeout(Duration::from_secs(20), freed).await.unwrap();
}

#[tokio::test]
async fn an_open_transaction_does_not_conflict_with_its_clients_other_writes() {
    let (_server, _proxy, client) = behind_proxy(Config::new()).await;
    client.put("other", 1).await.unwrap();
    let txn = client.begin().await.unwrap();
    txn.put("k", 1).await.unwrap();
    client.put("other", 2).await.unwrap();
    txn.commit().await.unwrap();
}

async fn idempotency_records(server: &Server) -> u64 {
    let mut stream = TcpStream::connect(server.address()).await.unwrap();
    let request = "GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    stream.write_all(request.as_bytes()).await.unwrap();
    let mut metrics = String::new();
    stream.read_to_string(&mut metrics).await.unwrap();
    let count = metrics.lines().find_map(|line| line.strip_prefix("tinedb_idempotency_records "));
    count.unwrap().parse().unwrap()
}

#[tokio::test]
async fn without_resending_a_lost_write_is_unknown_and_a_lost_read_is_retried() {
    let (_server, proxy, client) = behind_proxy(Config::new().resend_writes(false)).await;
    proxy.cut(Frame::Reply);
    let error = client.add("count", 1).await.unwrap_err();
    assert!(
        matches!(&error, Error::OutcomeUnknown(cause) if matches!(**cause, Error::Disconnected))
    );

    proxy.cut(Frame::Reply);
    let read = client.run(Ops::new().fork("f", Ops::new().get("count")).join("f")).await.unwrap();
    assert_eq!(read.results.get::<[i64; 1]>(1).unwrap(), [1]);
    assert_eq!(proxy.connections(), 3);
}

#[tokio::test]
async fn a_resent_write_that_fails_is_unknown_since_its_first_copy_may_still_arrive() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    proxy.cut(Frame::Request);
    let error = client.run(Ops::new().check_min("a", 1).add("a", -1)).await.unwrap_err();
    let Error::OutcomeUnknown(cause) = error else { panic!("{error}") };
    assert_eq!(cause.code(), Some(ErrorCode::CheckFailed));
}

#[tokio::test]
async fn a_commit_whose_reply_is_lost_is_answered_again() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let txn = client.begin().await.unwrap();
    txn.add("count", 1).await.unwrap();
    proxy.cut(Frame::Reply);
    txn.commit().await.unwrap();
    assert_eq!(client.get("count").await.unwrap(), Some(1));
    assert_eq!(proxy.connections(), 2);
}

#[tokio::test]
async fn a_transaction_that_lost_a_call_cannot_commit() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let txn = client.begin().await.unwrap();
    proxy.cut(Frame::Reply);
    assert!(matches!(txn.add("count", 1).await, Err(Error::Disconnected)));
    assert!(matches!(txn.commit().await, Err(Error::Disconnected)));

    let txn = client.begin().await.unwrap();
    proxy.follow(|frame| if frame == Frame::Reply { Fate::Swallow } else { Fate::Pass });
    assert!(tokio::time::timeout(BRIEFLY, txn.add("count", 1)).await.is_err());
    proxy.follow(|_| Fate::Pass);
    assert!(matches!(txn.commit().await, Err(Error::Abandoned)));
    assert_eq!(client.get::<i64>("count").await.unwrap(), None);
}

#[tokio::test]
async fn silence_times_out_and_the_next_call_takes_a_new_connection() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let hasty = client.with_timeout(BRIEFLY);
    proxy.follow(|_| Fate::Swallow);
    let (read, write) = tokio::join!(hasty.get::<i64>("a"), hasty.put("a", 1));
    assert!(matches!(read, Err(Error::Timeout(BRIEFLY))));
    let Err(Error::OutcomeUnknown(cause)) = write else { panic!("{write:?}") };
    assert!(matches!(*cause, Error::Timeout(BRIEFLY)));

    proxy.follow(|_| Fate::Pass);
    assert_eq!(client.get::<i64>("a").await.unwrap(), None);
    assert_eq!(proxy.connections(), 2);
}

#[tokio::test]
async fn many_calls_share_one_connection_and_pass_a_slow_one() {
    let (_server, proxy, client) = behind_proxy(Config::new()).await;
    let slow = client.eval::<()>("return { main = function() txn.sleep(50000) end }", ());
    let mut calls = JoinSet::new();
    for number in 0..1000 {
        let (client, key) = (client.clone(), format!("k{number}"));
        calls.spawn(async move {
            client.put(&key, number).await.unwrap();
            assert_eq!(client.get(&key).await.unwrap(), Some(number));
        });
    }
    tokio::select! {
        biased;
        early = slow => panic!("the slow call ended first: {early:?}"),
        finished = calls.join_all() => assert_eq!(finished.len(), 1000),
    }
    assert_eq!(proxy.connections(), 1);
}

#[tokio::test]
async fn a_client_outlives_its_server() {
    let (first, proxy, client) = behind_proxy(Config::new()).await;
    client.put("a", 1).await.unwrap();
    let second = server_with(|_| {});
    proxy.redirect(second.address());
    drop(first);
    assert_eq!(client.add("a", 5).await.unwrap(), 5);
}

#[tokio::test]
async fn a_server_that_stays_away_is_reported_and_no_write_is_in_doubt() {
    // It accepts connections, and never answers them.
    let mute = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = Config::new().reconnect_time(BRIEFLY).connect_timeout(Duration::from_secs(3));
    let (_server, proxy, client) = behind_proxy(config).await;
    proxy.redirect(mute.local_addr().unwrap());
    proxy.cut(Frame::Request);
    assert!(matches!(client.get::<i64>("a").await, Err(Error::Connect { .. })));
    assert!(matches!(client.put("a", 1).await, Err(Error::Connect { .. })));
}

#[tokio::test]
async fn a_limit_on_silence_ends_a_call_to_a_frozen_server_but_not_a_long_one() {
    let limit = Duration::from_secs(2);
    let config = Config::new().timeout(Duration::MAX).silence_timeout(limit);
    let (_server, proxy, client) = behind_proxy(config).await;
    let long = "return { main = function() txn.sleep(3000) return 1 end }";
    assert_eq!(client.eval::<i64>(long, ()).await.unwrap(), 1);

    proxy.follow(|_| Fate::Swallow);
    let (read, write) = tokio::join!(client.get::<i64>("a"), client.put("a", 1));
    assert!(matches!(read, Err(Error::Timeout(waited)) if waited == limit));
    assert!(matches!(write, Err(Error::OutcomeUnknown(_))), "{write:?}");

    proxy.follow(|_| Fate::Pass);
    assert_eq!(client.get::<i64>("a").await.unwrap(), None);
    assert_eq!(proxy.connections(), 2);
}
