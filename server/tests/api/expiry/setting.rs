//! What sets, keeps and removes a deadline.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};
use tinedb_client::{ErrorCode, Expiry, Pipeline, Precondition, Scan};

use super::{START, expire_in, expiry, put_for, reach, state, timed};
use crate::fixture::{Db, add, attempt, eval, fail, fork, get, join, put};
use crate::http::Response;

const PUT_ROUTES: [&str; 4] = ["query", "conditional", "operation", "luau"];

/// Puts 2 at `k`, which must be present, with `options` in the form that `route` takes.
fn put_by(db: &Db, route: &str, options: &Value) -> Response {
    let members = || options.as_object().unwrap().iter();
    let query: Vec<_> = members().map(|(name, value)| format!("{name}={value}")).collect();
    let line = format!("PUT /v1/kv/k?{}", query.join("&"));
    match route {
        "query" => db.request(line.trim_end_matches('?'), "2"),
        "conditional" => {
            db.connect().send(line.trim_end_matches('?'), &["If-Match: *"], "2").receive()
        }
        "operation" => {
            let mut op = put("k", 2);
            members().for_each(|(name, value)| op[name] = value.clone());
            db.txn(json!([op]))
        }
        _ => {
            let source = "return { main = function(options) kv.put('k', 2, options) end }";
            db.txn(json!([{"op": "eval", "source": source, "args": [options]}]))
        }
    }
}

#[test]
fn a_put_sets_keeps_or_removes_the_deadline() {
    let (db, _) = timed();
    for (options, after) in [
        (json!({}), json!([2, null])),
        (json!({"ttl_ms": 1}), json!([2, START + 1])),
        (json!({"expires_at_ms": START + 7}), json!([2, START + 7])),
        (json!({"expires_at_ms": 253_402_300_799_999_u64}), json!([2, 253_402_300_799_999_u64])),
        (json!({"keep_expiry": true}), json!([2, START + 500])),
        (json!({"keep_expiry": false}), json!([2, null])),
        (json!({"keep_expiry": false, "ttl_ms": 9}), json!([2, START + 9])),
        (json!({"expires_at_ms": START}), json!([null, null])),
        (json!({"expires_at_ms": 0}), json!([null, null])),
    ] {
        for route in PUT_ROUTES {
            db.txn(json!([put_for("k", 1, 500)])).ok();
            let reply = put_by(&db, route, &options);
            assert!(reply.status < 300, "{options} by {route}: {}", reply.body);
            assert_eq!(state(&db, "k"), after, "{options} by {route}");
        }
    }
    db.request("PUT /v1/kv/new?keep_expiry=true", "1").done();
    assert_eq!(state(&db, "new"), json!([1, null]));
}

#[test]
fn a_bad_deadline_is_refused_and_the_key_is_unchanged() {
    let (db, _) = timed();
    db.txn(json!([put_for("k", 1, 500)])).ok();
    for (options, cause) in [
        (json!({"ttl_ms": 0}), "at least 1"),
        (json!({"ttl_ms": -1}), "ttl_ms"),
        (json!({"ttl_ms": i64::MAX}), "year 9999"),
        (json!({"ttl_ms": u64::MAX}), "year 9999"),
        // Only the time of the request takes this one too far.
        (json!({"ttl_ms": 253_402_300_799_999_u64}), "year 9999"),
        (json!({"ttl_ms": 1.5}), "ttl_ms"),
        (json!({"ttl_ms": true}), "ttl_ms"),
        (json!({"ttl": 5}), "ttl"),
        (json!({"expires_at_ms": -1}), "expires_at_ms"),
        (json!({"expires_at_ms": i64::MAX}), "year 9999"),
        (json!({"ttl_ms": 5, "expires_at_ms": START + 5}), "exclude each other"),
        (json!({"ttl_ms": 5, "keep_expiry": true}), "keep_expiry"),
        (json!({"keep_expiry": 5}), "keep_expiry"),
    ] {
        let mut expire = options.clone();
        (expire["op"], expire["key"]) = ("expire".into(), "k".into());
        let source = "return { main = function(options) kv.expire('k', options) end }";
        let in_luau = json!({"op": "eval", "source": source, "args": [options]});
        let expires = [expire, in_luau].map(|op| db.txn(json!([op])));
        for reply in PUT_ROUTES.map(|route| put_by(&db, route, &options)).iter().chain(&expires) {
            assert!([400, 422].contains(&reply.status), "{options}: {reply:?}");
            assert!(reply.body.contains(cause), "{options}: {}", reply.body);
        }
        assert_eq!(state(&db, "k"), json!([1, START + 500]), "{options}");
    }
    db.request("PUT /v1/kv/k?ttl_ms=", "2").error(400, "bad_request", "whole number");
    db.request("PUT /v1/kv/k?ttl_ms=1&ttl_ms=2", "2").error(400, "bad_request", "twice");
    db.txn(json!([eval("kv.expire('k', 500)")])).error(422, "procedure_error", "ttl_ms");
    db.txn_with(json!({"ops": [expire_in("k", 5)], "read_only": true})).error(
        400,
        "bad_request",
        "read_only",
    );
}

#[test]
fn a_further_result_of_the_call_that_makes_the_value_is_no_option() {
    let (db, _) = timed();
    db.txn(json!([eval("kv.put('k', string.gsub('a b', ' ', '-'))")])).ok();
    assert_eq!(state(&db, "k"), json!(["a-b", null]));
}

#[test]
fn expire_changes_only_the_deadline_and_says_whether_the_key_exists() {
    let (db, _) = timed();
    db.put("k", json!({"a": 1}));
    let etag = || db.request("GET /v1/kv/k", "").header("etag").unwrap().to_owned();
    let before = etag();
    let ops =
        json!([expiry("k"), expire_in("k", 5), expiry("k"), expire_in("no", 5), expiry("no")]);
    assert_eq!(db.txn(ops).results(), json!([null, true, START + 5, false, null]));
    assert_eq!(etag(), before);
    assert_eq!(db.txn(json!([{"op": "expire", "key": "k"}])).results(), json!([true]));
    assert_eq!(state(&db, "k"), json!([{"a": 1}, null]));

    let source = "local seen = { kv.expire('k', { ttl_ms = 5 }), kv.expiry('k') - txn.now() }
        table.insert(seen, kv.expire('k') and kv.expiry('k') == nil)
        table.insert(seen, kv.expire('k', { expires_at_ms = txn.now() }))
        table.insert(seen, kv.expire('k', {}))
        return seen";
    assert_eq!(db.txn(json!([eval(source)])).results()[0], json!([true, 5, true, true, false]));
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn add_and_patch_keep_the_deadline_and_delete_drops_it() {
    let (db, _) = timed();
    db.txn(json!([put_for("n", 1, 5), put_for("d", json!({}), 6), put_for("gone", 1, 7)])).ok();
    db.txn(json!([add("n", 1), {"op": "patch", "key": "d", "patch": {"a": 1}}])).ok();
    db.txn(json!([eval("kv.add('n', 1) kv.patch('d', { b = 2 })")])).ok();
    db.request("PATCH /v1/kv/d", r#"{"c": 3}"#).done();
    db.txn(json!([{"op": "delete", "key": "gone"}, add("gone", 4)])).ok();
    let items = json!([
        {"key": "d", "value": {"a": 1, "b": 2, "c": 3}, "expires_at_ms": START + 6},
        {"key": "gone", "value": 4},
        {"key": "n", "value": 3, "expires_at_ms": START + 5},
    ]);
    assert_eq!(db.request("GET /v1/kv?with_expiry=true", "").ok()["items"], items);
    assert_eq!(db.txn(json!([{"op": "scan", "with_expiry": true}])).results()[0], items);
    assert!(!db.request("GET /v1/kv", "").body.contains("expires_at_ms"));
}

#[test]
fn a_deadline_is_undone_with_its_transaction_or_try() {
    let (db, clock) = timed();
    db.txn(json!([put("lasting", 1), put_for("brief", 1, 10)])).ok();
    let swap = || vec![expire_in("lasting", 5), json!({"op": "expire", "key": "brief"})];
    let failing = json!([swap(), vec![fail()]].concat());
    db.txn(failing.clone()).error(422, "check_failed", "");
    let in_luau = eval("txn.try(function() kv.put('lasting', 2, { ttl_ms = 5 }) error('no') end)");
    db.txn(json!([attempt(failing), in_luau, put("other", 1)])).ok();
    db.txn_with(json!({"ops": swap(), "dry_run": true})).ok();
    let open = db.begin();
    open.ops(swap().into()).ok();
    open.rollback().done();
    reach(&clock, START + 10);
    db.await_metric("keys", 2);
    assert_eq!(db.contents(), json!({"lasting": 1, "other": 1}));
}

#[test]
fn a_ttl_counts_from_its_request_also_in_futures_and_open_transactions() {
    let (db, clock) = timed();
    db.load(
        "m",
        "local m = {}
        function m.put(key) kv.put(key, 1, { ttl_ms = 100 }) end
        function m.forked(key) txn.fork(m.put, key):join() return txn.now() end
        return m",
    );
    let open = db.begin();
    for (step, now) in [("a", START), ("b", START + 30)] {
        reach(&clock, now);
        let [op, forked, luau] = ["op", "forked", "luau"].map(|name| format!("{step}:{name}"));
        let results = open.ops(json!([
            put_for(&op, 1, 100),
            fork(step, json!([put_for(&forked, 1, 100)])),
            {"op": "call", "function": "m.forked", "args": [luau]},
            join(step),
        ]));
        assert_eq!(results.results()[2], START, "txn.now() stays the time of `begin`");
    }
    reach(&clock, START + 50);
    open.commit().ok();
    for (step, deadline) in [("a", START + 100), ("b", START + 130)] {
        for name in ["op", "forked", "luau"] {
            assert_eq!(state(&db, &format!("{step}:{name}")), json!([1, deadline]), "{name}");
        }
    }
}

#[test]
fn a_waiter_that_an_expiry_wakes_counts_its_ttl_from_then() {
    let (db, clock) = timed();
    db.txn(json!([put_for("lock", "ann", 10)])).ok();
    let mut waiter = db.start(json!({"ops": [
        fork("early", json!([put_for("note", 1, 5)])),
        {"op": "check", "key": "lock", "exists": false, "wait": true},
        put_for("lock", "bob", 10),
    ]}));
    db.await_metric("waiters", 1);
    reach(&clock, START + 10);
    waiter.receive().ok();
    assert_eq!(state(&db, "lock"), json!(["bob", START + 20]));
    assert_eq!(state(&db, "note"), json!([1, START + 15]));
}

#[test]
fn a_put_that_is_sent_again_does_not_renew_the_deadline() {
    let (db, clock) = timed();
    for now in [START, START + 50] {
        reach(&clock, now);
        db.keyed("once", "PUT /v1/kv/k?ttl_ms=100", "1").done();
    }
    assert_eq!(state(&db, "k"), json!([1, START + 100]));
    db.keyed("once", "PUT /v1/kv/k?ttl_ms=200", "1").error(422, "idempotency_mismatch", "once");
    reach(&clock, START + 100);
    db.keyed("once", "PUT /v1/kv/k?ttl_ms=100", "1").done();
    assert_eq!(db.txn(json!([get("k")])).results(), json!([null]));
}

#[tokio::test]
async fn the_rust_client_takes_a_lock_that_lapses() {
    let (db, clock) = timed();
    let client = db.client().await;
    let second = Expiry::after(Duration::from_secs(1));
    let lock = |owner| client.put_expiring_if("lock", owner, second, Precondition::absent());
    lock("ann").await.unwrap();
    reach(&clock, START + 999);
    assert_eq!(lock("bob").await.unwrap_err().code(), Some(ErrorCode::PreconditionFailed));
    reach(&clock, START + 1000);
    lock("bob").await.unwrap();
    client.put_expiring("lock", "cat", Expiry::Keep).await.unwrap();
    assert_eq!(client.expiry("lock").await.unwrap(), Some(START + 2000));

    let later = Expiry::at(UNIX_EPOCH + Duration::from_millis(START + 5000));
    let mut pipeline = Pipeline::new();
    pipeline.put_expiring("a", 1, later);
    client.pipeline(pipeline).await.remove(0).unwrap();
    let open = client.begin().await.unwrap();
    open.put_expiring("b", 2, second).await.unwrap();
    assert!(open.expire("lock", Expiry::Never).await.unwrap());
    assert_eq!(open.expiry("lock").await.unwrap(), None);
    open.commit().await.unwrap();
    let mut entries = client.scan::<()>(Scan::all().keys_only(true).with_expiry(true));
    for deadline in [Some(START + 5000), Some(START + 2000), None] {
        assert_eq!(entries.next_entry().await.unwrap().unwrap().expires_at_ms, deadline);
    }

    for bad in [Expiry::after(Duration::ZERO), Expiry::after(Duration::MAX), Expiry::Keep] {
        assert_eq!(client.expire("a", bad).await.unwrap_err().code(), Some(ErrorCode::BadRequest));
    }
    assert!(!client.expire("absent", second).await.unwrap());
}
