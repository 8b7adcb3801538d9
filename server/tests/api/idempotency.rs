//! `Idempotency-Key`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::fixture::{Db, add, eval, fork, get, put, race};

const TXN: &str = "POST /v1/txn";

fn body(ops: Value) -> String {
    json!({"ops": ops}).to_string()
}

#[test]
fn racing_resends_apply_once_and_get_one_reply() {
    let db = Db::new();
    let short = json!([add("n", 1)]);
    let long = json!([fork("f", json!([add("n", 1)])), eval("txn.sleep(5) return math.random()")]);
    for round in 1..=20 {
        let body = body(if round % 2 == 0 { short.clone() } else { long.clone() });
        let replies = race(6, |_| db.keyed(&round.to_string(), TXN, &body).ok());
        assert_eq!(replies, vec![replies[0].clone(); 6]);
        assert_eq!(db.get("n"), round);
    }
    assert_eq!((db.metric("idempotency_records"), db.metric("keys")), (20, 1));
}

#[test]
fn a_resent_put_or_delete_does_not_undo_later_writes() {
    let db = Db::new();
    for _ in 0..2 {
        db.keyed("put", "PUT /v1/kv/a", "1").done();
        db.keyed("delete", "DELETE /v1/kv/b", "").done();
        assert_eq!(
            db.keyed("module", "PUT /v1/modules/m", "return {}").ok(),
            json!({"functions": []})
        );
        if db.get("b").is_null() {
            db.txn(json!([put("a", 2), put("b", 2)])).ok();
            db.request("DELETE /v1/modules/m", "").done();
        }
    }
    assert_eq!((db.contents(), db.metric("modules")), (json!({"a": 2, "b": 2}), 0));
}

#[test]
fn another_request_under_the_same_key_is_a_mismatch() {
    let db = Db::new();
    let first = db.keyed("k", TXN, body(json!([add("n", 1)]))).ok();
    let respaced = r#"{ "ops": [ {"by": 1, "key": "n", "op": "add"} ] }"#;
    assert_eq!(db.keyed("k", TXN, respaced).ok(), first);
    db.keyed("k", TXN, body(json!([add("n", 2)]))).error(422, "idempotency_mismatch", "`k`");
    db.keyed("k", "PUT /v1/kv/n", "5").error(422, "idempotency_mismatch", "`k`");
    db.keyed(&"k".repeat(256), "PUT /v1/kv/n", "5").error(400, "bad_request", "255");
    assert_eq!(db.contents(), json!({"n": 1}));
}

#[test]
fn a_failure_is_not_recorded() {
    let db = Db::new();
    let withdraw = body(json!([{"op": "check", "key": "n", "min": 1}, add("n", -1)]));
    db.keyed("k", TXN, &withdraw).error(422, "check_failed", "");
    db.put("n", 1);
    assert_eq!(db.keyed("k", TXN, &withdraw).results(), json!([null, 0]));
}

#[test]
fn a_reader_gets_its_first_reply_again() {
    let db = Db::new();
    for read_only in [false, true] {
        let read = json!({"ops": [get("n")], "read_only": read_only}).to_string();
        let first = db.keyed(&read_only.to_string(), TXN, &read).ok();
        db.txn(json!([add("n", 1)])).ok();
        assert_eq!(db.keyed(&read_only.to_string(), TXN, &read).ok(), first);
    }
}

#[test]
fn a_key_does_not_make_a_reader_conflict() {
    let db = Db::new();
    let open = db.begin();
    open.ops(json!([get("n")])).ok();
    db.put("n", 1);
    let first = db.keyed("k", &open.line("commit"), "").ok();
    assert_eq!(db.keyed("k", &open.line("commit"), "").ok(), first);
}

#[test]
fn racing_commits_get_one_reply() {
    let db = Db::new();
    for round in 1..=10 {
        let open = db.begin();
        open.ops(json!([fork("f", json!([eval("txn.sleep(3)"), add("n", 1)]))])).ok();
        let replies = race(4, |_| db.keyed(&round.to_string(), &open.line("commit"), "").ok());
        assert_eq!(replies, vec![replies[0].clone(); 4]);
        assert_eq!(db.get("n"), round);
    }
    let open = db.begin();
    db.keyed("k", &open.line("ops"), body(json!([]))).error(400, "bad_request", "commit");
}

#[test]
fn records_expire_and_are_swept() {
    let db = Db::with(|config| config.limits.idempotency_time = Duration::from_millis(200));
    let mut connection = db.connect();
    for n in 0..1100 {
        connection.send("PUT /v1/kv/a", &[&format!("Idempotency-Key: {n}")], "1").receive().done();
    }
    db.await_metric("idempotency_records", 0);
    assert_eq!(db.metric("keys"), 1);
    db.keyed("0", "PUT /v1/kv/a", "2").done();
    assert_eq!(db.get("a"), 2);
}
