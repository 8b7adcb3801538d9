use serde_json::json;
use tinedb_client::{ErrorCode, Ops, TuningMode, TuningSetting};

use crate::fixture::{Fixture, reaches};

#[tokio::test]
async fn http_and_the_wire_read_and_set_the_same_state() {
    let fixture = Fixture::start(6).await;
    let state = |mode, top_level, futures_per_txn| {
        let body = json!({
            "mode": mode, "workers": 6, "top_level": top_level, "futures_per_txn": futures_per_txn,
            "phase": "idle", "samples": [],
        });
        (200, body)
    };
    assert_eq!(fixture.json("GET", "/v1/tuning", "").await, state("auto", 1, 6));

    let fixed = r#"{"mode":"fixed","top_level":3,"futures_per_txn":2}"#;
    assert_eq!(fixture.json("PUT", "/v1/tuning", fixed).await, state("fixed", 3, 2));
    let tuning = fixture.client.tuning().await.unwrap();
    assert_eq!((tuning.mode, tuning.top_level, tuning.futures_per_txn), (TuningMode::Fixed, 3, 2));

    fixture.fix(1, 4).await;
    assert_eq!(fixture.json("GET", "/v1/tuning", "").await, state("fixed", 1, 4));
    assert_eq!(fixture.json("PUT", "/v1/tuning", r#"{"mode":"auto"}"#).await, state("auto", 1, 6));
}

#[tokio::test]
async fn a_bad_setting_is_told_the_range_and_changes_nothing() {
    let fixture = Fixture::start(6).await;
    fixture.fix(2, 3).await;
    for (t, c) in [(0, 1), (1, 0), (7, 1), (4, 2), (1 << 32, 1 << 32), (usize::MAX, 2)] {
        let body = json!({ "mode": "fixed", "top_level": t, "futures_per_txn": c }).to_string();
        let (status, reply) = fixture.json("PUT", "/v1/tuning", &body).await;
        assert_eq!((status, &reply["error"]["code"]), (400, &json!("bad_request")));
        assert!(reply["error"]["message"].as_str().unwrap().contains("from 1 to 6"), "{reply}");

        let setting = TuningSetting::Fixed { top_level: t, futures_per_txn: c };
        let error = fixture.client.set_tuning(setting).await.unwrap_err();
        assert_eq!(error.code(), Some(ErrorCode::BadRequest));
    }
    let negative = r#"{"mode":"fixed","top_level":-1,"futures_per_txn":1}"#;
    for body in ["", "{}", r#"{"mode":"fixed"}"#, r#"{"mode":"fast"}"#, negative] {
        assert_eq!(fixture.json("PUT", "/v1/tuning", body).await.0, 400, "{body}");
    }
    let tuning = fixture.client.tuning().await.unwrap();
    assert_eq!((tuning.mode, tuning.top_level, tuning.futures_per_txn), (TuningMode::Fixed, 2, 3));
}

#[tokio::test]
async fn cancelling_ends_that_transaction_alone_and_writes_nothing() {
    let fixture = Fixture::start(2).await;
    fixture.fix(1, 2).await;
    let running = fixture.send(Ops::new().call("work.block", ()));
    reaches((1, 0), async || fixture.counts().await).await;
    let queued = fixture.send(Ops::new().call("work.fan_out", (2,)));
    reaches((1, 1), async || fixture.counts().await).await;
    let bystander = fixture.send(Ops::new().call("work.count", (["kept"],)));
    reaches((1, 2), async || fixture.counts().await).await;

    let listed = fixture.listed().await;
    let procedures: Vec<_> = listed.iter().map(|txn| txn["procedure"].as_str().unwrap()).collect();
    assert_eq!(procedures, ["work.block", "work.fan_out", "work.count"]);
    assert!(listed[0]["age_ms"].is_u64());

    for (txn, sent) in [(&listed[1], queued), (&listed[0], running)] {
        assert_eq!(fixture.cancel(txn).await, 204);
        assert_eq!(sent.await.unwrap().unwrap_err().code(), Some(ErrorCode::Cancelled));
        assert_eq!(fixture.cancel(txn).await, 404);
    }
    bystander.await.unwrap().unwrap();
    assert_eq!(fixture.client.get::<bool>("blocked").await.unwrap(), None);
    assert_eq!(fixture.client.get::<u64>("kept").await.unwrap(), Some(1));

    for id in ["0", "x", "-1", "%ff", "99999999999999999999999"] {
        let (status, reply) = fixture.json("POST", &format!("/v1/running/{id}/cancel"), "").await;
        assert_eq!((status, &reply["error"]["code"]), (404, &json!("not_found")));
    }
}

#[tokio::test]
async fn the_page_is_whole_and_may_load_nothing_from_elsewhere() {
    let (status, head, page) = Fixture::start(1).await.http("GET", "/", "").await;
    assert_eq!(status, 200);
    assert!(head.contains("text/html") && head.contains("default-src 'none'"), "{head}");
    assert!(page.starts_with("<!doctype html>"));
    assert!(!page.contains("://") && !page.contains(" src="));
}
