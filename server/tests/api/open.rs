//! `begin`…`commit` transactions.

use std::time::Duration;

use serde_json::json;

use crate::fixture::{Db, add, eval, fail, fork, get, join, put, race};

#[test]
fn writes_are_private_until_the_commit() {
    let db = Db::new();
    let open = db.begin();
    assert_eq!(open.ops(json!([add("a", 1)])).ok(), json!({"results": [1]}));
    assert_eq!(open.ops(json!([add("a", 1)])).results(), json!([2]));
    assert_eq!(db.contents(), json!({}));
    let stats = json!({"attempts": 1, "futures": 0, "reruns": 0});
    assert_eq!(open.commit().ok(), json!({"version": 1, "stats": stats}));
    assert_eq!(db.contents(), json!({"a": 2}));
    open.commit().error(410, "txn_expired", "ended");
    open.rollback().error(410, "txn_expired", "ended");
    assert_eq!(db.metric("open_transactions"), 0);
}

#[test]
fn a_rollback_undoes_it() {
    let db = Db::new();
    let open = db.begin();
    open.ops(json!([put("a", 1), fork("f", json!([eval("txn.sleep(600000)")]))])).ok();
    open.rollback().done();
    open.commit().error(410, "txn_expired", "");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn a_stale_writer_conflicts_and_a_stale_reader_does_not() {
    let db = Db::new();
    let (writer, reader) = (db.begin(), db.begin());
    writer.ops(json!([add("a", 1)])).ok();
    db.put("a", 5);
    assert_eq!(reader.ops(json!([get("a")])).results(), json!([null]));
    writer.commit().error(409, "conflict", "again");
    reader.commit().ok();
    assert_eq!((db.get("a"), db.metric("conflicts_total")), (json!(5), 1));
}

#[test]
fn backdating_follows_its_setting() {
    for (backdate_commits, status) in [(true, 200), (false, 409)] {
        let db = Db::with(|config| config.backdate_commits = backdate_commits);
        let open = db.begin();
        open.ops(json!([get("x")])).ok();
        db.put("x", 1);
        open.ops(json!([put("y", 1)])).ok();
        assert_eq!(open.commit().status, status);
    }
}

#[test]
fn any_error_ends_it() {
    let db = Db::new();
    let failing = json!({"ops": [fail()]}).to_string();
    let invalid = json!({"ops": [get("")]}).to_string();
    for (step, body) in [("ops", &*failing), ("ops", &invalid), ("ops", "{"), ("commit", &failing)]
    {
        let open = db.begin();
        open.ops(json!([put("a", 1)])).ok();
        assert!(db.request(&open.line(step), body).status >= 400);
        open.commit().error(410, "txn_expired", "");
    }
    assert_eq!((db.contents(), db.metric("open_transactions")), (json!({}), 0));
}

#[test]
fn a_later_request_joins_an_earlier_fork() {
    for options in [r#"{"ordering":"strong"}"#, r#"{"ordering":"weak"}"#] {
        let db = Db::new();
        let open = db.begin_with(options);
        open.ops(json!([fork("f", json!([add("a", 1)]))])).ok();
        open.ops(json!([fork("g", json!([join("f"), add("a", 1)]))])).ok();
        assert_eq!(open.ops(json!([join("g"), join("f")])).results(), json!([[[1], 2], [1]]));
        assert_eq!(open.commit().ok()["stats"]["futures"], 2);
        assert_eq!(db.get("a"), 2);

        let open = db.begin_with(options);
        open.ops(json!([put("b", 1), fork("f", json!([fail()]))])).ok();
        assert_eq!(open.commit().error(422, "check_failed", "")["op"], json!([1, 0]));
        assert_eq!(db.contents(), json!({"a": 2}));
    }
}

#[test]
fn concurrent_requests_on_one_id_take_turns() {
    let db = Db::new();
    let open = db.begin();
    let mut sums = race(16, |_| open.ops(json!([add("n", 1)])).results()[0].as_i64().unwrap());
    sums.sort();
    assert_eq!(sums, (1..=16).collect::<Vec<_>>());

    let ends = race(8, |n| if n % 2 == 0 { open.commit() } else { open.rollback() }.status);
    let winners: Vec<_> = ends.iter().filter(|&&status| status != 410).collect();
    match winners[..] {
        [200] => assert_eq!(db.contents(), json!({"n": 16})),
        [204] => assert_eq!(db.contents(), json!({})),
        _ => panic!("{ends:?}"),
    }
}

#[test]
fn a_rollback_or_a_lost_client_stops_the_request_in_progress() {
    let db = Db::new();
    let endless = json!({"ops": [put("a", 1), eval("txn.sleep(600000)")]}).to_string();
    for is_rolled_back in [true, false] {
        let (open, mut connection) = (db.begin(), db.connect());
        connection.send(&open.line("ops"), &[], &endless);
        db.await_metric("running_transactions", 1);
        if is_rolled_back {
            open.rollback().done();
            connection.receive().error(409, "cancelled", "");
        }
        drop(connection);
        db.await_metric("running_transactions", 0);
        open.commit().error(410, "txn_expired", "");
    }
}

#[test]
fn its_time_limit_spans_its_requests() {
    let db = Db::new();
    let open = db.begin_with(r#"{"timeout_ms":30}"#);
    std::thread::sleep(Duration::from_millis(30));
    open.ops(json!([put("a", 1)])).error(410, "txn_expired", "timeout_ms");
}

#[test]
fn an_id_that_was_never_issued_is_not_found() {
    let db = Db::new();
    let (open, other_server) = (db.begin(), Db::new());
    other_server.begin();
    other_server.request(&open.line("commit"), "").error(404, "not_found", "begin");
    db.request("POST /v1/txn/1/rollback", "").error(404, "not_found", "`1`");
    open.commit().ok();
}

#[test]
fn only_so_many_are_open() {
    let db = Db::with(|config| config.max_open_txns = 2);
    let (first, _second) = (db.begin(), db.begin());
    let refused = db.request("POST /v1/txn/begin", "");
    refused.error(503, "overloaded", "--max-open-txns");
    assert_eq!(refused.header("retry-after"), Some("1"));
    first.rollback().done();
    db.begin();
}
