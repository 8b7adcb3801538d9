//! What a live procedure sends, and which of its futures run again.

use std::time::Duration;

use serde_json::{Value, json};
use tinedb::{Clock, Config};

use crate::events::Events;
use crate::fixture::{Db, call, eval, eventually, put};

fn server(change: impl FnOnce(&mut Config)) -> Db {
    let db = Db::with(change);
    db.load("report", include_str!("report.luau"));
    db
}

fn live(db: &Db, function: &str, argument: Option<&str>) -> Events {
    let args = argument.map_or(String::new(), |text| format!("&args=%5B%22{text}%22%5D"));
    db.events(&format!("/v1/live?function=report.{function}{args}"), &[])
}

fn result(events: &mut Events) -> Value {
    events.expect("result").data["result"].take()
}

fn order(amount: u64) -> Value {
    json!({"amount": amount})
}

#[test]
fn after_a_write_only_the_future_that_read_it_runs_again() {
    let folder = tempfile::tempdir().unwrap();
    for data_dir in [None, Some(folder.path().into())] {
        let db = server(|config| config.data_dir = data_dir);
        db.txn(json!([eval("for n = 1000, 3499 do kv.put(`a:{n}`, { amount = 1 }) end")])).ok();
        let mut events = live(&db, "total", Some("a:"));
        let mut expect = |total: u64, reruns: u64| {
            let data = events.expect("result").data;
            let stats = json!({"attempts": 1, "futures": 50, "reruns": reruns});
            assert_eq!((&data["result"], &data["stats"]), (&json!(total), &stats));
        };
        expect(2500, 0);
        db.put("b:1", order(1));
        db.put("a:2000", order(5));
        expect(2504, 1);
        db.txn(json!([put("a:0", order(1)), put("a:9", order(1))])).ok();
        expect(2506, 2);
        db.await_metric("old_versions", 0);
    }
}

#[test]
fn only_a_future_that_asked_the_time_runs_again_for_it() {
    let clock = Clock::manual(1000);
    let db = server(|config| config.clock = clock.clone());
    db.put("tick", 1);
    let mut events = live(&db, "mixed", None);
    let dice = result(&mut events)[2].take();
    clock.advance(Duration::from_secs(1));
    db.put("tick", 2);
    let data = events.expect("result").data;
    assert_eq!((&data["result"], &data["stats"]["reruns"]), (&json!([2, 2000, dice]), &json!(1)));
}

#[test]
fn an_expiry_changes_the_result_and_an_equal_result_is_not_sent() {
    let clock = Clock::manual(1000);
    let db = server(|config| config.clock = clock.clone());
    db.request("PUT /v1/kv/a:1?ttl_ms=100", order(3).to_string()).done();
    let mut events = live(&db, "total", Some("a:"));
    assert_eq!(result(&mut events), 3);
    db.put("a:2", order(0));
    clock.advance(Duration::from_millis(100));
    assert_eq!(result(&mut events), 0);
}

#[test]
fn a_failure_is_an_event_and_the_stream_goes_on() {
    let db = server(|_| {});
    let mut events = live(&db, "total", Some("a:"));
    assert_eq!(result(&mut events), 0);
    db.put("a:1", json!({"amount": "much"}));
    assert_eq!(events.expect("error").data["error"]["code"], "procedure_error");
    db.put("a:1", order(4));
    assert_eq!(result(&mut events), 4);

    db.request("DELETE /v1/modules/report", "").done();
    assert_eq!(events.expect("error").data["error"]["code"], "not_found");
    db.load("report", "return { total = function() return 'new' end }");
    assert_eq!(result(&mut events), "new");

    db.load("report", include_str!("report.luau"));
    let refusal = live(&db, "write", None).expect("error").data["error"]["message"].to_string();
    assert!(refusal.contains("a live procedure cannot write"), "{refusal}");
}

#[test]
fn a_run_that_timed_out_is_tried_again() {
    let db = server(|config| config.limits.txn_time = Duration::from_secs(2));
    db.put("pause", 600_000);
    let mut events = live(&db, "stall", None);
    assert_eq!(events.expect("error").data["error"]["code"], "timeout");
    db.put("pause", 0);
    assert_eq!(result(&mut events), 1);
}

#[test]
fn an_operator_ends_a_live_procedure_by_cancelling_its_run() {
    let db = server(|_| {});
    db.put("pause", 600_000);
    let mut events = live(&db, "stall", None);
    let listed = || db.request("GET /v1/running", "").ok()["transactions"][0].clone();
    eventually("it runs", || listed()["procedure"] == "report.stall (live)");
    db.request(&format!("POST /v1/running/{}/cancel", listed()["id"]), "").done();
    assert_eq!(events.expect("error").data["error"]["code"], "cancelled");
    assert!(events.next().is_none());
}

#[test]
fn one_that_waits_has_no_result_until_it_returns() {
    let db = server(|_| {});
    let mut events = live(&db, "await", Some("go"));
    db.put("go", 1);
    assert_eq!(result(&mut events), 1);
    db.request("DELETE /v1/kv/go", "").done();
    db.put("go", 2);
    assert_eq!(result(&mut events), 2);
}

#[test]
fn the_one_past_the_limit_is_refused_until_a_client_leaves() {
    let db = server(|config| config.max_live_procedures = 1);
    let only = live(&db, "now", None);
    assert_eq!(db.metric("live_procedures"), 1);
    let second = db.request("GET /v1/live?function=report.now", "");
    second.error(503, "overloaded", "--max-live-procedures");
    drop(only);
    db.await_metric("live_procedures", 0);
    live(&db, "now", None).expect("result");
}

#[test]
fn after_random_writes_it_ends_on_the_result_of_a_fresh_call() {
    let seed = std::env::var("TINEDB_TEST_SEED").map_or(16, |text| text.parse().unwrap());
    let (folder, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(seed));
    for data_dir in [None, Some(folder.path().into())] {
        let db = server(|config| config.data_dir = data_dir);
        let mut events = live(&db, "by_shop", None);
        let mut shown = result(&mut events);
        for _ in 0..15 {
            for _ in 0..random.usize(1..10) {
                let count = [1, 2, 60][random.usize(..3)];
                let write = |_| {
                    let key = format!("{}:{}", random.char('a'..='c'), random.u16(..500));
                    match random.u8(..60) {
                        0 => put("shops", json!(["c:", format!("{}:", random.char('a'..='b'))])),
                        1..15 => json!({"op": "delete", "key": key}),
                        _ => put(&key, order(random.u64(..1_000_000))),
                    }
                };
                db.txn((0..count).map(write).collect()).ok();
            }
            let fresh = db.txn(json!([call("report.by_shop", json!([]))])).results()[0].take();
            while shown != fresh {
                shown = result(&mut events);
            }
        }
        assert!(db.metric("future_reruns_total") > 0, "TINEDB_TEST_SEED={seed}");
    }
}
