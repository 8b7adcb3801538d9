//! Inputs that have broken other stores.

use std::time::Duration;

use serde_json::{Value, json};

use crate::fixture::{Db, add, eval, eventually, fork, get, put, race};

#[test]
fn a_procedure_changes_one_member_and_no_other() {
    let db = Db::new();
    let document = |n| {
        format!(
            r#"{{"gone":null,"id":9007199254740993,"n":{n},"opts":{{}},"p":0.1234567890123456,"tags":[]}}"#
        )
    };
    db.request("PUT /v1/kv/doc", document(1)).done();
    db.txn(json!([eval("local doc = kv.get('doc') doc.n = 2 kv.put('doc', doc)")])).ok();
    assert_eq!(db.request("GET /v1/kv/doc", "").body, document(2));
}

#[test]
fn a_gap_in_a_result_is_an_error_not_a_shorter_array() {
    let db = Db::new();
    let gapped = eval("return { kv.get('a'), kv.get('missing'), kv.get('b') }");
    db.txn(json!([put("a", 1), put("b", 2), gapped])).error(422, "procedure_error", "json.null");
}

#[test]
fn a_cyclic_or_very_deep_result_writes_nothing() {
    let db = Db::new();
    for result in ["t.me = t", "for _ = 1, 50000 do t = { t } end"] {
        let response =
            db.txn(json!([eval(&format!("kv.put('a', 1) local t = {{}} {result} return t"))]));
        assert!(matches!(response.status, 413 | 422), "{response:?}");
    }
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn one_failing_future_undoes_the_debit_and_its_sibling() {
    let db = Db::new();
    db.put("a", 10);
    let source = "
        local m = {}
        function m.credit(key) kv.add(key, 5) assert(key ~= 'c', 'closed account') end
        function m.main() kv.add('a', -10) txn.fork(m.credit, 'b') txn.fork(m.credit, 'c') end
        return m";
    db.txn(json!([{"op": "eval", "source": source}])).error(
        422,
        "procedure_error",
        "closed account",
    );
    assert_eq!(db.contents(), json!({"a": 10}));
}

#[test]
fn a_loop_that_catches_errors_still_times_out() {
    let db = Db::with(|config| config.workers = 1);
    let endless = eval("while true do pcall(function() while true do end end) end");
    for op in [endless.clone(), fork("f", json!([endless]))] {
        let mut looping = db.start(json!({"ops": [put("a", 1), op], "timeout_ms": 300}));
        db.put("other", 1);
        looping.receive().error(504, "timeout", "");
        db.txn(json!([fork("needs the worker", json!([]))])).ok();
    }
    assert_eq!(db.contents(), json!({"other": 1}));
}

#[test]
fn transactions_of_many_puts_commit_up_to_the_limit() {
    let db = Db::with(|config| config.limits.ops = 100_000);
    let puts = |count: usize| {
        let ops: Vec<_> =
            (0..count).map(|n| format!(r#"{{"op":"put","key":"{n}","value":1}}"#)).collect();
        db.request("POST /v1/txn", format!(r#"{{"ops":[{}]}}"#, ops.join(",")))
    };
    for count in [129, 100_000] {
        assert_eq!(puts(count).results().as_array().unwrap().len(), count);
    }
    puts(100_001).error(413, "limit_exceeded", "100000");
    assert_eq!(db.metric("keys"), 100_000);
}

#[test]
fn a_put_after_a_delete_stands() {
    let db = Db::new();
    let ops = json!([put("k", 1), {"op": "delete", "key": "k"}, put("k", 2), get("k")]);
    assert_eq!((db.txn(ops).results()[3].take(), db.get("k")), (json!(2), json!(2)));
}

#[test]
fn a_resend_after_a_lost_reply_adds_once() {
    let db = Db::new();
    let body = json!({"ops": [add("n", 1)]}).to_string();
    let mut lost = db.connect();
    lost.send("POST /v1/txn", &["Idempotency-Key: k"], &body);
    eventually("it is applied", || db.get("n") == 1);
    drop(lost);
    db.put("later", 1);
    let reply = db.keyed("k", "POST /v1/txn", &body).ok();
    assert_eq!(
        (&reply["results"], &reply["version"], db.get("n")),
        (&json!([1]), &json!(1), json!(1))
    );
}

#[tokio::test]
async fn keys_that_look_alike_in_a_url_stay_apart() {
    let db = Db::new();
    let client = db.client().await;
    let keys = [
        ("a%b", "a%25b"),
        ("a%2Fb", "a%252Fb"),
        ("a/b", "a/b"),
        ("a//b", "a//b"),
        ("a b", "a%20b"),
        ("a+b", "a+b"),
        ("ł", "%C5%82"),
        ("/a/../", "/a/../"),
    ];
    keys.iter().for_each(|(key, in_url)| db.put(in_url, *key));
    for (key, _) in keys {
        assert_eq!(client.get::<String>(key).await.unwrap().as_deref(), Some(key));
        client.put(key, [key]).await.unwrap();
    }
    keys.iter().for_each(|(key, in_url)| assert_eq!(db.get(in_url), json!([key])));
    assert_eq!((db.get("a%2Fb"), db.metric("keys")), (json!(["a/b"]), 8));
}

#[test]
fn a_prefix_covers_every_character_after_it() {
    let db = Db::new();
    let keys = ["p/a", "p/ł", "p/😀", "p0", "q\u{10FFFF}", "q\u{10FFFF}\u{10FFFF}z", "r"];
    db.txn(keys.map(|key| put(key, 1)).into()).ok();
    for (prefix, expected) in [("p/", &keys[..3]), ("q%F4%8F%BF%BF", &keys[4..6])] {
        let page = db.request(&format!("GET /v1/kv?prefix={prefix}"), "").ok();
        let items: Value = expected.iter().map(|key| json!({"key": key, "value": 1})).collect();
        assert_eq!(page["items"], items);
    }
}

#[test]
fn of_two_that_find_a_range_empty_only_one_fills_it() {
    for backdate_commits in [false, true] {
        let db = Db::with(|config| config.backdate_commits = backdate_commits);
        let both = [db.begin(), db.begin()];
        for (open, key) in both.iter().zip(["slot/a", "slot/b"]) {
            let results =
                open.ops(json!([{"op": "scan", "prefix": "slot/"}, put(key, 1)])).results();
            assert_eq!(results[0], json!([]));
        }
        let mut statuses = race(2, |index| both[index].commit().status);
        statuses.sort();
        assert_eq!((statuses, db.metric("keys")), (vec![200, 409], 1));
    }
}

#[tokio::test]
async fn an_idle_snapshot_keeps_only_the_version_that_it_sees() {
    let db = Db::with(|config| config.limits.idle_time = Duration::from_secs(600));
    db.put("k", 0);
    let open = db.begin();
    let config = tinedb_client::Config::new().resend_writes(false);
    let client = tinedb_client::Client::connect_with(db.0.url(), config).await.unwrap();
    let mut writers = tokio::task::JoinSet::new();
    for _ in 0..100 {
        let client = client.clone();
        writers.spawn(async move {
            for n in 1..=200 {
                client.put("k", n).await.unwrap();
            }
        });
    }
    writers.join_all().await;
    db.await_metric("old_versions", 1);
    assert_eq!(open.ops(json!([get("k")])).results(), json!([0]));
}

#[test]
fn an_abandoned_transaction_expires_and_frees_its_snapshot() {
    let db = Db::with(|config| config.limits.idle_time = Duration::from_millis(200));
    db.put("k", 0);
    let open = db.begin();
    db.put("k", 1);
    db.await_metric("open_transactions", 0);
    db.await_metric("old_versions", 0);
    open.commit().error(410, "txn_expired", "--idle-timeout");
}
