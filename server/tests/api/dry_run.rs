//! A dry run answers as the transaction would, lists its writes, and leaves nothing behind.

use serde_json::{Value, json};
use tinedb_client::{ErrorCode, Ops, Options};

use crate::fixture::{Db, add, attempt, eval, fail, fork, get, join, put};
use crate::http::Response;

fn dry(db: &Db, ops: Value) -> Response {
    db.txn_with(json!({"dry_run": true, "ops": ops}))
}

#[test]
fn it_lists_the_net_writes_of_all_futures_in_key_order() {
    let db = Db::new();
    db.put("n", 10);
    db.put("old", true);
    let (before, commits) = (db.contents(), db.metric("commits_total"));
    let ops = json!([
        put("z", 1),
        fork("joined", json!([add("n", 5), fork("inner", json!([put("a", u64::MAX)]))])),
        fork("never joined", json!([{"op": "delete", "key": "old"}])),
        attempt(json!([put("undone", 1), fail()])),
        join("joined"),
        put("z", 2),
        eval("print('hi') return kv.get('n')"),
    ]);
    let reply = dry(&db, ops.clone()).ok();
    let writes = json!([
        {"key": "a", "value": u64::MAX},
        {"key": "n", "value": 15},
        {"key": "old", "value": null},
        {"key": "z", "value": 2},
    ]);
    assert_eq!((&reply["writes"], &reply["output"]), (&writes, &json!(["hi"])));
    assert_eq!(db.metric("commits_total"), commits);
    assert_eq!(db.contents(), before);

    let real = db.txn_with(json!({"dry_run": false, "ops": ops})).ok();
    assert_eq!((&real["results"], real.get("writes")), (&reply["results"], None));
    assert_eq!(real["version"], reply["version"].as_u64().unwrap() + 1);
    assert_eq!(db.contents(), json!({"a": u64::MAX, "n": 15, "z": 2}));
    assert_eq!(dry(&db, json!([get("n")])).ok()["writes"], json!([]));
    dry(&db, json!([put("b", 1), fail()])).error(422, "check_failed", "");
}

#[test]
fn it_leaves_no_record_and_no_detached_future() {
    let db = Db::new();
    db.load("jobs", "return { bump = function() return kv.add('n', 1) end }");
    let detach = json!({"op": "detach", "function": "jobs.bump"});
    let body =
        |dry_run: bool| json!({"dry_run": dry_run, "ops": [add("n", 1), detach]}).to_string();
    let reply = db.keyed("once", "POST /v1/txn", body(true)).ok();
    assert_eq!(reply["writes"], json!([{"key": "n", "value": 1}]));
    assert_eq!((db.metric("idempotency_records"), db.metric("detached_futures")), (0, 0));
    let join = |reply: &Value| json!([{"op": "join", "handle": reply["results"][1]}]);
    db.txn(join(&reply)).error(404, "not_found", "did not commit");

    // The key is still unused, and a dry join leaves the future to the real one.
    let real = db.keyed("once", "POST /v1/txn", body(false)).ok();
    assert_eq!(dry(&db, join(&real)).ok()["writes"], json!([{"key": "n", "value": 2}]));
    assert_eq!(db.get("n"), 1);
    db.txn(join(&real)).ok();
    assert_eq!(db.get("n"), 2);
}

#[test]
fn the_writes_count_towards_the_limit_on_a_reply() {
    let db = Db::with(|config| config.limits.reply_bytes = 200_000);
    let fill = |count: u32| {
        let body = format!("for i = 1, {count} do kv.put(`k{{i}}`, string.rep('x', 1000)) end");
        dry(&db, json!([eval(&body)]))
    };
    assert_eq!(fill(150).ok()["writes"].as_array().unwrap().len(), 150);
    fill(250).error(413, "limit_exceeded", "--max-reply-size");
    let large = json!([put("a", "x".repeat(120_000))]);
    assert_eq!(dry(&db, large).ok()["writes"][0]["key"], "a");
    dry(&db, json!([put("a", "x".repeat(120_000)), get("a")])).error(413, "limit_exceeded", "");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn a_read_only_token_is_refused_as_in_a_real_run() {
    let db = Db::with(|config| config.tokens = Some("viewer read-only".parse().unwrap()));
    let send = |op: Value| {
        let body = json!({"dry_run": true, "ops": [op]}).to_string();
        db.connect().send("POST /v1/txn", &["Authorization: Bearer viewer"], body).receive()
    };
    assert_eq!(send(get("a")).ok()["writes"], json!([]));
    send(put("a", 1)).error(403, "forbidden", "read-only");
}

#[tokio::test]
async fn the_rust_client_gets_the_writes_and_an_open_transaction_is_refused() {
    let db = Db::new();
    let (client, options) = (db.client().await, Options::new().dry_run(true));
    let ops = || Ops::new().add("n", 2).delete("a");
    let writes = client.run_with(options, ops()).await.unwrap().writes;
    assert_eq!(json!(writes), json!([{"key": "a", "value": null}, {"key": "n", "value": 2}]));
    assert_eq!(db.contents(), json!({}));
    assert_eq!(client.run(ops()).await.unwrap().writes, None);

    let refusal = client.begin_with(options).await.err().unwrap();
    assert_eq!(refusal.code(), Some(ErrorCode::BadRequest));
    db.request("POST /v1/txn/begin", r#"{"dry_run": true}"#).error(400, "bad_request", "dry_run");
}
