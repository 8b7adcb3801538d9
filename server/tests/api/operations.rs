//! The operations that fork nothing.

use serde_json::{Value, json};

use crate::fixture::{Db, add, attempt, call, eval, fail, get, put};

#[test]
fn a_transaction_reads_its_own_writes_and_reports_its_version() {
    let db = Db::new();
    let scan = json!({"op": "scan", "reverse": true, "limit": 2});
    let first =
        db.txn(json!([get("a"), put("a", "x"), add("b", 2), add("b", -5), add("c", 0), scan]));
    let items = json!([{"key": "c", "value": 0}, {"key": "b", "value": -3}]);
    assert_eq!(first.results(), json!([null, null, 2, -3, 0, items]));
    assert_eq!(first.ok()["stats"], json!({"attempts": 1, "futures": 0, "reruns": 0}));

    let second = db.txn(json!([{"op": "delete", "key": "a"}, get("a")]));
    assert_eq!(second.results(), json!([null, null]));
    assert!(second.ok()["version"].as_u64() > first.ok()["version"].as_u64());
    assert_eq!(db.txn(json!([])).results(), json!([]));
}

#[test]
fn checks_pass_and_fail() {
    let db = Db::new();
    db.put("n", 5);
    db.put("doc", json!({"a": [1.0, "x"]}));
    for (key, condition, holds) in [
        ("n", json!({"equals": 5, "exists": true, "min": 5, "max": 5}), true),
        ("n", json!({"min": 4.5, "max": 5.5}), true),
        ("n", json!({"min": 6}), false),
        ("n", json!({"max": 4}), false),
        ("n", json!({"equals": "5"}), false),
        ("n", json!({"equals": null}), false),
        ("n", json!({"exists": false}), false),
        ("doc", json!({"equals": {"a": [1, "x"]}}), true),
        ("doc", json!({"equals": {"b": [1, "x"]}}), false),
        ("doc", json!({"min": 0}), false),
        ("absent", json!({"exists": false, "equals": null}), true),
        ("absent", json!({"min": 0}), false),
        ("absent", json!({"max": 0}), false),
    ] {
        let mut check = condition;
        (check["op"], check["key"]) = ("check".into(), key.into());
        let response = db.txn(json!([check]));
        if holds {
            assert_eq!(response.results(), json!([null]), "{check}");
        } else {
            response.error(422, "check_failed", key);
        }
    }
}

#[test]
fn a_failing_operation_is_located_and_undoes_everything() {
    let db = Db::new();
    db.txn(json!([put("text", "x"), put("top", i64::MAX)])).ok();
    db.load("m", "return { f = function() end }");
    let before = db.contents();
    for (op, status, code, words) in [
        (fail(), 422, "check_failed", "never written"),
        (add("text", 1), 422, "wrong_type", "text"),
        (add("top", 1), 422, "wrong_type", "overflow"),
        (eval("error('boom')"), 422, "procedure_error", "boom"),
        (eval("local ="), 400, "bad_request", "eval"),
        (call("m.g", json!([])), 404, "not_found", "g"),
        (call("other.f", json!([])), 404, "not_found", "other"),
        (call("f", json!([])), 400, "bad_request", "module.name"),
        (json!({"op": "detach", "function": "m.g"}), 404, "not_found", "m.g"),
        (json!({"op": "join", "handle": "0123"}), 404, "not_found", "0123"),
        (json!({"op": "join", "id": "f"}), 400, "bad_request", "`f`"),
        (put("a", Value::Null), 400, "bad_request", "delete"),
        (get(""), 400, "bad_request", "empty"),
        (json!({"op": "check", "key": "a"}), 400, "bad_request", "equals"),
        (json!({"op": "get", "key": "a", "kee": 1}), 400, "bad_request", "kee"),
        (json!({"op": "fetch"}), 400, "bad_request", "fetch"),
    ] {
        let error = db.txn(json!([put("w", 1), op])).error(status, code, words);
        assert_eq!(error["op"], json!([1]), "{op}");
    }
    db.txn_with(json!({"ops": [put("w", 1)], "order": "weak"})).error(400, "bad_request", "order");
    assert_eq!(db.contents(), before);
}

#[test]
fn abort_carries_its_value() {
    let db = Db::new();
    let error = db.txn(json!([eval("txn.abort({ left = 3 })")])).error(422, "aborted", "");
    assert_eq!(error["value"], json!({"left": 3}));
}

#[test]
fn try_undoes_only_its_own_operations() {
    let db = Db::new();
    let inner = attempt(json!([put("c", 1), fail()]));
    let results =
        db.txn(json!([put("a", 1), attempt(json!([add("b", 1), inner])), get("c")])).results();
    let outer = &results[1]["ok"];
    assert_eq!(outer[0], 1);
    assert_eq!(outer[1]["error"]["code"], "check_failed");
    assert_eq!(outer[1]["error"]["op"], json!([1, 1, 1]));
    assert_eq!(results[2], Value::Null);
    assert_eq!(db.contents(), json!({"a": 1, "b": 1}));
}

#[test]
fn try_does_not_catch_a_timeout() {
    let db = Db::new();
    let ops = json!([put("a", 1), attempt(json!([eval("txn.sleep(600000)")]))]);
    db.txn_with(json!({"ops": ops, "timeout_ms": 50})).error(504, "timeout", "timeout_ms");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn read_only_refuses_writes() {
    let db = Db::new();
    for write in [put("a", 1), add("a", 1), eval("kv.delete('a')")] {
        let response = db.txn_with(json!({"ops": [get("a"), write], "read_only": true}));
        assert_eq!(response.error(400, "bad_request", "read_only")["op"], json!([1]));
    }
}

#[test]
fn calls_share_the_time_but_not_their_random_numbers() {
    let db = Db::new();
    let draw = eval("return { txn.now(), math.random() }");
    let results = db.txn(json!([draw, eval("txn.sleep(5)"), draw])).results();
    assert_eq!(results[0][0], results[2][0]);
    assert_ne!(results[0][1], results[2][1]);
}

#[test]
fn sleep_needs_its_flag() {
    let db = Db::with(|config| config.enable_sleep = false);
    db.txn(json!([eval("txn.sleep(1)")])).error(422, "procedure_error", "--enable-sleep");
}
