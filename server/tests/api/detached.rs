//! Futures that outlive their transaction.

use std::time::Duration;

use serde_json::{Value, json};

use crate::fixture::{Db, add, attempt, call, eval, eventually, fail, fork, get, join, race};

const SHOP: &str = r#"
local shop = {}
function shop.charge(by)
  kv.add("charges", 1)
  return (kv.get("price") or 0) + by
end
function shop.picky()
  kv.add("charges", 1)
  return kv.get("price") or txn.abort("no price")
end
function shop.slow(ms) txn.sleep(ms) return kv.add("charges", 1) end
function shop.forking() return txn.fork(shop.charge, 1):join() end
function shop.relay() return txn.detach(shop.charge, 7) end
function shop.join_stored() return txn.join(kv.get("handle")) end
return shop
"#;

fn shop(db: Db) -> Db {
    db.load("shop", SHOP);
    db
}

fn detach_op(function: &str, args: Value) -> Value {
    json!({"op": "detach", "function": function, "args": args})
}

fn detach(db: &Db, function: &str, args: Value) -> Value {
    json!({"op": "join", "handle": db.txn(json!([detach_op(function, args)])).results()[0]})
}

/// Waits until a run ahead of `shop.forking` has forked, and ended.
fn await_run_ahead(db: &Db, forks: u64) {
    db.await_metric("futures_total", forks);
    db.await_metric("running_transactions", 0);
}

#[test]
fn it_takes_effect_once_at_the_first_join_that_commits() {
    let db = shop(Db::new());
    let join = detach(&db, "shop.charge", json!([5]));
    db.request("DELETE /v1/modules/shop", "").done();
    db.txn(json!([join, fail()])).error(422, "check_failed", "");
    db.txn_with(json!({"ops": [join], "read_only": true})).error(400, "bad_request", "read_only");
    assert_eq!(db.contents(), json!({}));

    assert_eq!(
        db.txn(json!([add("price", 10), join, get("charges")])).results(),
        json!([10, 15, 1])
    );
    db.put("price", 99);
    assert_eq!(db.txn_with(json!({"ops": [join], "read_only": true})).results(), json!([15]));
    assert_eq!(db.get("charges"), 1);
}

#[test]
fn the_run_ahead_is_used_only_while_its_reads_hold() {
    let db = shop(Db::new());
    let fresh = detach(&db, "shop.forking", json!([]));
    await_run_ahead(&db, 1);
    assert_eq!(db.txn(json!([fresh])).results(), json!([1]));
    assert_eq!(db.metric("futures_total"), 1, "it ran again");

    let stale = detach(&db, "shop.forking", json!([]));
    await_run_ahead(&db, 2);
    db.put("price", 10);
    assert_eq!(db.txn(json!([stale])).results(), json!([11]));
    assert_eq!(db.get("charges"), 2);
}

#[test]
fn the_detaching_transaction_does_not_wait() {
    let db = shop(Db::new());
    let join = detach(&db, "shop.slow", json!([600_000]));
    db.await_metric("running_transactions", 1);
    db.txn_with(json!({"ops": [join], "timeout_ms": 50})).error(504, "timeout", "");
}

#[test]
fn racing_joiners_apply_it_once() {
    let db = shop(Db::new());
    for round in 1..=10 {
        let join = detach(&db, "shop.slow", json!([round % 3 * 5]));
        let results = race(6, |_| db.txn(json!([join])).results());
        assert_eq!(results, vec![json!([round]); 6]);
        assert_eq!(db.get("charges"), round);
    }
}

#[test]
fn a_joiner_does_not_wait_for_a_run_that_needs_its_worker() {
    let db = shop(Db::with(|config| config.workers = 1));
    let _held = db.hold_worker();
    let (handle, open) = (detach(&db, "shop.charge", json!([1])), db.begin());
    assert_eq!(open.ops(json!([handle])).results(), json!([1]));
    open.commit().ok();
}

#[test]
fn a_failure_is_raised_at_the_join_and_leaves_it_joinable() {
    let db = shop(Db::new());
    let join = detach(&db, "shop.picky", json!([]));
    assert_eq!(db.txn(json!([join])).error(422, "aborted", "")["value"], "no price");
    assert_eq!(db.txn(json!([attempt(json!([join]))])).results()[0]["error"]["code"], "aborted");
    let caught = eval(&format!("return (pcall(txn.join, {}))", join["handle"]));
    assert_eq!(db.txn(json!([caught])).results(), json!([false]));
    assert_eq!(db.contents(), json!({}));
    assert_eq!(db.txn(json!([add("price", 3), join])).results(), json!([3, 3]));
}

#[test]
fn it_exists_only_if_its_transaction_commits() {
    let db = shop(Db::new());
    let open = db.begin();
    let handle = open.ops(json!([detach_op("shop.charge", json!([1]))])).results()[0].take();
    let join = json!([{"op": "join", "handle": handle}]);
    db.txn(join.clone()).error(404, "not_found", "commit");
    assert_eq!(open.ops(join.clone()).results(), json!([1]));
    open.rollback().done();
    db.txn(join).error(404, "not_found", "commit");
    db.txn(json!([attempt(json!([detach_op("shop.charge", json!([1])), fail()]))])).ok();
    assert_eq!((db.contents(), db.metric("detached_futures")), (json!({}), 0));
}

#[test]
fn futures_and_detached_futures_detach_too() {
    let db = shop(Db::new());
    let relay = detach_op("shop.relay", json!([]));
    let results = db.txn(json!([fork("f", json!([relay, relay])), join("f")])).results();
    let by_handle =
        |handle: &Value| db.txn(json!([{"op": "join", "handle": handle}])).results()[0].take();
    for handle in results[1].as_array().unwrap() {
        assert_eq!(by_handle(&by_handle(handle)), 7);
    }
    assert_eq!((db.get("charges"), db.metric("detached_futures")), (json!(2), 4));
}

#[test]
fn one_that_joins_itself_fails() {
    let db = shop(Db::new());
    let join = detach(&db, "shop.join_stored", json!([]));
    db.put("handle", join["handle"].clone());
    db.txn(json!([call("shop.join_stored", json!([]))])).error(422, "procedure_error", "itself");
}

#[test]
fn it_expires_and_is_swept() {
    let db = shop(Db::with(|config| config.limits.detached_time = Duration::from_millis(100)));
    let join = detach(&db, "shop.charge", json!([1]));
    eventually("it expires", || db.txn(json!([join, fail()])).status == 404);
    db.await_metric("detached_futures", 0);
    assert_eq!(db.metric("keys"), 0);
}
