//! Each limit gives an error that names its flag, and nothing is written.

use serde_json::{Value, json};

use crate::fixture::{Db, attempt, eval, fork, get, join, put};

#[test]
fn each_limit_names_its_flag() {
    let db = Db::with(|config| {
        let limits = &mut config.limits;
        (limits.request_bytes, limits.reply_bytes, limits.value_bytes) = (10_000, 3000, 2000);
        (limits.ops, limits.futures, limits.future_depth) = (50, 5, 3);
        (limits.module_bytes, limits.procedure_memory_bytes) = (500, 8 << 20);
    });
    let text = |bytes| "x".repeat(bytes);
    let nested =
        |depth, wrap: fn(Value) -> Value| (0..depth).fold(get("a"), |op, _| wrap(json!([op])));
    let large = put("large", text(1900));
    for (ops, words) in [
        (json!([put("a", text(20_000))]), "--max-request-size"),
        (json!([put("a", text(2001))]), "--max-value-size"),
        (json!([eval("kv.put('a', string.rep('x', 2001))")]), "--max-value-size"),
        (json!([large, get("large"), get("large")]), "--max-reply-size"),
        (json!([large, {"op": "scan"}, {"op": "scan"}]), "--max-reply-size"),
        (
            json!([large, fork("f", json!([get("large")])), join("f"), join("f")]),
            "--max-reply-size",
        ),
        (json!([large, get("large"), attempt(json!([get("large")]))]), "--max-reply-size"),
        (vec![put("a", 1); 51].into(), "--max-operations"),
        ((0..6).map(|n| fork(&n.to_string(), json!([put("a", 1)]))).collect(), "--max-futures"),
        (json!([nested(4, |ops| fork("f", ops))]), "--max-future-depth"),
        (json!([nested(25, attempt)]), "24"),
        (json!([put("a", (0..65).fold(json!(1), |inner, _| json!([inner])))]), "64"),
        (json!([eval(&format!("-- {}\n", text(500)))]), "--max-module-size"),
        (json!([eval("local t = {} for i = 1, 1e9 do t[i] = i end")]), "--max-procedure-memory"),
    ] {
        db.txn(ops).error(413, "limit_exceeded", words);
    }
    db.request("PUT /v1/modules/m", text(501)).error(413, "limit_exceeded", "--max-module-size");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn a_body_that_is_too_large_is_refused_however_it_is_sent() {
    let db = Db::with(|config| config.limits.request_bytes = 100);
    let head = "PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\n";
    let chunk = format!("40\r\n{}\r\n", " ".repeat(64));
    for request in [
        format!("{head}Content-Length: 8000000\r\n\r\n{}", " ".repeat(8_000_000)),
        format!("{head}Content-Length: 99999999999\r\nExpect: 100-continue\r\n\r\n"),
        format!("{head}Transfer-Encoding: chunked\r\n\r\n{chunk}{chunk}1\r\n1\r\n0\r\n\r\n"),
    ] {
        let mut connection = db.connect();
        connection.write(request.as_bytes());
        connection.receive().error(413, "limit_exceeded", "--max-request-size");
    }
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn timeout_ms_cannot_lengthen_the_servers_limit() {
    let db = Db::with(|config| config.limits.txn_time = std::time::Duration::from_millis(50));
    let body = json!({"ops": [eval("txn.sleep(600000)")], "timeout_ms": u64::MAX});
    db.txn_with(body).error(504, "timeout", "--txn-timeout");
}
