//! The figures of each procedure, and the lists of failed and slow calls.

use std::time::Duration;

use serde_json::{Value, json};
use tinedb_client::ErrorCode;

use crate::fixture::{Db, call, eval, eventually, put, race};
use crate::wire::{Wire, txn};

const SHOP: &str = r#"return {
  buy = function(fails) if fails then error(string.rep("é", 5000)) end end,
  nap = function(ms) txn.sleep(ms) end,
  ['a"b\\'] = function() end,
}"#;

/// The calls and errors of each procedure.
fn counts(db: &Db) -> Value {
    let reply = db.request("GET /v1/procedures", "").ok();
    let procedures = reply["procedures"].as_array().unwrap().iter();
    procedures
        .map(|it| (it["name"].as_str().unwrap(), json!([it["calls"], it["errors"]])))
        .collect()
}

fn recent(db: &Db, list: &str) -> Vec<Value> {
    db.request("GET /v1/calls", "").ok()[list].as_array().unwrap().clone()
}

#[test]
fn every_call_is_counted_under_its_procedure() {
    let db = Db::new();
    db.load("shop", SHOP);
    race(4, |_| (0..30).for_each(|n| _ = db.txn(json!([call("shop.buy", json!([n % 2 == 0]))]))));
    db.txn(json!([call("shop.nap", json!([1])), call("shop.buy", json!([true]))]));
    db.txn(json!([put("a", 1), call("shop.nap", json!([20]))])).ok();
    db.begin().ops(json!([eval("return 1")])).ok();
    db.txn(json!([call("shop.a\"b\\", json!([]))])).ok();
    db.txn(json!([put("a", 2)])).ok();
    for name in ["shop.typo", "typo.buy", "no dot"] {
        db.txn(json!([call(name, json!([]))]));
    }
    let expected = json!({
        "shop.buy": [121, 61], "shop.nap": [1, 0], "shop.a\"b\\": [1, 0], "eval": [1, 0],
        "(other)": [3, 3],
    });
    assert_eq!(counts(&db), expected);
    assert_eq!(db.metric(r#"procedure_errors_total{procedure="shop.buy"}"#), 61);
    assert_eq!(db.metric(r#"procedure_duration_seconds_count{procedure="shop.a\"b\\"}"#), 1);
    assert_eq!(
        db.metric(r#"procedure_duration_seconds_bucket{procedure="shop.nap",le="0.01"}"#),
        0
    );
    assert_eq!(
        db.metric(r#"procedure_duration_seconds_bucket{procedure="shop.nap",le="+Inf"}"#),
        1
    );

    let failed = recent(&db, "failed");
    assert_eq!((failed.len(), &failed[0]["procedure"]), (50, &json!("no dot")));
    assert!(failed[0]["at_ms"].as_u64() >= failed[49]["at_ms"].as_u64());
    assert_eq!(failed, recent(&db, "failed"));
    let error = &failed[3]["error"];
    assert_eq!((&error["code"], &error["op"]), (&json!("procedure_error"), &json!([1])));
    assert!(error["message"].as_str().unwrap().len() <= 500);
    assert!(error["traceback"][0].as_str().unwrap().starts_with("shop:2"), "{error}");
}

#[test]
fn the_labels_are_bounded() {
    let db = Db::new();
    db.load("many", "local m = {} for i = 1, 260 do m[`f{i}`] = function() end end return m");
    for index in 1..=260 {
        db.txn(json!([call(&format!("many.f{index}"), json!([]))])).ok();
    }
    let counts = counts(&db);
    assert_eq!((counts.as_object().unwrap().len(), &counts["(other)"]), (257, &json!([4, 0])));
}

#[test]
fn a_call_that_times_out_in_the_queue_says_so() {
    let db = Db::with(|config| {
        (config.workers, config.slow_call_time) = (1, Duration::from_millis(100));
    });
    db.load("shop", SHOP);
    let _holder = db.hold_worker();
    let body = json!({"timeout_ms": 1000, "ops": [call("shop.nap", json!([5000]))]});
    db.txn_with(body).error(504, "timeout", "");
    for list in ["slow", "failed"] {
        let call = recent(&db, list).into_iter().find(|it| it["procedure"] == "shop.nap").unwrap();
        let (took, waited) = (call["duration_ms"].as_f64().unwrap(), &call["waited"]);
        assert!(took >= 1000.0 && (1.0..=took).contains(&waited["queue_ms"].as_f64().unwrap()));
        assert_eq!((&waited["log_ms"], &call["error"]["code"]), (&json!(0.0), &json!("timeout")));
    }
}

#[tokio::test]
async fn the_rust_client_sees_the_wait_for_the_log() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::with(|config| {
        (config.data_dir, config.slow_call_time) = (Some(folder.path().into()), Duration::ZERO);
    });
    assert_eq!((db.metric("persistent"), Db::new().metric("persistent")), (1, 0));
    let client = db.client().await;
    // The log may be quicker than the request, now and then.
    for _ in 0..20 {
        client.put("a", 1).await.unwrap();
    }
    client.eval::<()>("return { main = function() error('no') end }", ()).await.unwrap_err();
    let recent = client.recent_calls().await.unwrap();
    assert!(recent.slow.iter().any(|it| it.request == "put" && it.waited.log_ms > 0.0));
    assert_eq!(recent.failed[0].error.as_ref().unwrap().code, ErrorCode::ProcedureError);
    let figures = client.procedures().await.unwrap();
    assert!(figures.len() == 1 && figures[0].errors == 1 && figures[0].max_ms > 0.0);
}

#[test]
fn a_call_whose_client_leaves_is_recorded() {
    let db = Db::new();
    let mut wire = Wire::upgrade(db.connect());
    wire.send(1, txn(json!([eval("txn.sleep(600000)")])));
    db.await_metric("running_transactions", 1);
    drop(wire);
    eventually("it is listed", || !recent(&db, "failed").is_empty());
    assert_eq!(recent(&db, "failed")[0]["error"]["code"], "cancelled");
}

#[test]
fn a_call_that_waited_for_a_change_says_so() {
    let db = Db::with(|config| config.slow_call_time = Duration::ZERO);
    let mut waiter = db.start(json!({"ops": [eval("if not kv.get('go') then txn.wait() end")]}));
    db.await_metric("waiters", 1);
    db.put("go", true);
    waiter.receive().ok();
    let call = recent(&db, "slow").into_iter().find(|it| it["procedure"] == "eval").unwrap();
    assert!(call["waited"]["change_ms"].as_f64().unwrap() > 0.0, "{call}");
    assert_eq!(counts(&db), json!({"eval": [1, 0]}));
}
