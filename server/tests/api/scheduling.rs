//! Short requests pass long ones; queues are bounded; abandoned work stops.

use serde_json::json;

use crate::fixture::{Db, add, call, eval, eventually, fork, put, race};

fn one_worker(max_queued_txns: usize) -> Db {
    Db::with(|config| (config.workers, config.max_queued_txns) = (1, max_queued_txns))
}

#[test]
fn short_requests_are_answered_while_long_ones_fill_the_workers() {
    let db = one_worker(10);
    let _held = [db.hold_worker(), db.hold_worker(), db.hold_worker()];
    db.put("a", 1);
    db.load("m", "return { next = function() return kv.add('a', 1) end }");
    assert_eq!(db.txn(json!([add("a", 1), call("m.next", json!([]))])).results(), json!([2, 3]));
    assert_eq!(db.txn(json!([eval("return kv.get('a')")])).results(), json!([3]));
    let open = db.begin();
    open.ops(json!([call("m.next", json!([]))])).ok();
    open.commit().ok();
    assert_eq!(db.contents(), json!({"a": 4}));
    assert_eq!((db.metric("running_transactions"), db.metric("queued_transactions")), (1, 2));
}

#[test]
fn a_short_call_of_a_mostly_long_procedure_passes_the_futures_of_open_transactions() {
    let db = Db::with(|config| config.workers = 2);
    db.request("PUT /v1/tuning", r#"{"mode": "fixed", "top_level": 1, "futures_per_txn": 2}"#).ok();
    db.load("m", "return { nap = function(ms) if ms > 0 then txn.sleep(ms) end return ms end }");
    let nap = |ms: u64| json!([call("m.nap", json!([ms]))]);
    (0..3).for_each(|_| _ = db.txn(nap(1)).ok());
    for _ in 0..4 {
        db.begin().ops(json!([fork("f", nap(600_000))])).ok();
    }
    assert_eq!(db.txn_with(json!({"ops": nap(0), "timeout_ms": 10_000})).results(), json!([0]));
}

#[test]
fn a_full_queue_answers_overloaded_and_then_recovers() {
    let db = one_worker(1);
    let running = db.hold_worker();
    db.await_metric("running_transactions", 1);
    let long = json!([fork("f", json!([add("n", 1)]))]);
    let mut queued = db.start(json!({"ops": long}));
    db.await_metric("queued_transactions", 1);

    let refused = db.txn(long.clone());
    refused.error(503, "overloaded", "--max-queued-txns");
    assert_eq!(refused.header("retry-after"), Some("1"));

    drop(running);
    queued.receive().ok();
    db.txn(long).ok();
    assert_eq!(db.contents(), json!({"n": 2}));
}

#[test]
fn a_timeout_is_answered_in_the_queue() {
    let db = one_worker(1);
    let running = db.hold_worker();
    db.await_metric("running_transactions", 1);
    for _ in 0..2 {
        let body = json!({"ops": [fork("f", json!([put("a", 1)]))], "timeout_ms": 50});
        db.txn_with(body).error(504, "timeout", "");
    }
    drop(running);
    db.txn(json!([fork("f", json!([]))])).ok();
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn work_whose_client_has_gone_is_cancelled() {
    let db = one_worker(10);
    let (running, queued) = (db.hold_worker(), db.hold_worker());
    drop(queued);
    db.await_metric("queued_transactions", 0);
    db.await_metric("running_transactions", 1);
    drop(running);
    db.await_metric("running_transactions", 0);
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn work_with_an_idempotency_key_outlives_its_client() {
    let db = one_worker(10);
    let running = db.hold_worker();
    db.await_metric("running_transactions", 1);
    let mut leaving = db.connect();
    let body = json!({"ops": [fork("f", json!([add("n", 1)]))]}).to_string();
    leaving.send("POST /v1/txn", &["Idempotency-Key: k"], body);
    db.await_metric("queued_transactions", 1);
    drop(leaving);
    drop(running);
    eventually("it commits", || db.get("n") == 1);
}

#[test]
fn contending_transactions_all_commit_within_their_bound() {
    let db = Db::new();
    race(8, |_| {
        let mut connection = db.connect();
        let body = json!({"ops": [add("a", 1), add("b", -1)]}).to_string();
        for _ in 0..200 {
            let reply = connection.send("POST /v1/txn", &[], &body).receive().ok();
            assert!(reply["stats"]["attempts"].as_u64().unwrap() <= 4, "{reply}");
        }
    });
    assert_eq!(db.contents(), json!({"a": 1600, "b": -1600}));
}
