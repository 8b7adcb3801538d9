//! The routes under `/v1/modules`.

use serde_json::json;

use crate::fixture::{Db, call};

const SUM: &str = "return { sum = function(a, b) return a + b end, one = function() return 1 end }";

#[test]
fn a_module_is_stored_listed_called_and_deleted() {
    let db = Db::new();
    assert_eq!(db.request("PUT /v1/modules/math", SUM).ok(), json!({"functions": ["one", "sum"]}));
    assert_eq!(db.request("GET /v1/modules/math", "").body, SUM);
    let listed = json!({"modules": [{"name": "math", "functions": ["one", "sum"]}]});
    assert_eq!(db.request("GET /v1/modules", "").ok(), listed);
    assert_eq!(db.txn(json!([call("math.sum", json!([2, 3]))])).results(), json!([5]));

    db.request("DELETE /v1/modules/math", "").done();
    db.request("GET /v1/modules/math", "").error(404, "not_found", "math");
    db.txn(json!([call("math.one", json!([]))])).error(404, "not_found", "math");
    assert_eq!(db.metric("modules"), 0);
}

#[test]
fn a_bad_module_leaves_the_stored_one() {
    let db = Db::new();
    db.load("m", SUM);
    db.request("PUT /v1/modules/m", "\nreturn {{").error(400, "bad_request", "m:2");
    db.request("PUT /v1/modules/m", b"return '\xff'").error(400, "bad_request", "UTF-8");
    for name in ["", "a.b", "a/b", "a%0Ab"] {
        db.request(&format!("PUT /v1/modules/{name}"), SUM).error(400, "bad_request", "name");
    }
    assert_eq!(db.request("GET /v1/modules/m", "").body, SUM);
    assert_eq!(db.metric("modules"), 1);
}

#[test]
fn a_transaction_calls_the_version_in_its_snapshot() {
    let db = Db::new();
    let version = json!([call("m.version", json!([]))]);
    db.load("m", "return { version = function() return 1 end }");
    let open = db.begin();
    db.load("m", "return { version = function() return 2 end }");
    assert_eq!(db.txn(version.clone()).results(), json!([2]));
    assert_eq!(open.ops(version.clone()).results(), json!([1]));
    assert_eq!(db.txn(version).results(), json!([2]));
}

#[test]
fn a_byte_order_mark_and_crlf_change_nothing() {
    let db = Db::new();
    db.request(
        "PUT /v1/modules/m",
        "\u{feff}return {\r\n f = function() return [[a\r\nb]] end }\r\n",
    )
    .ok();
    let body = "\u{feff}{\"ops\":\r\n[{\"op\":\"call\",\"function\":\"m.f\"}]}\r\n";
    assert_eq!(db.request("POST /v1/txn", body).results(), json!(["a\nb"]));
}
