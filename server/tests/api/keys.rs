//! The routes under `/v1/kv`, and requests that match no route.

use serde_json::{Value, json};

use crate::fixture::{Db, put};

#[test]
fn a_key_is_put_read_and_deleted() {
    let db = Db::new();
    db.request("GET /v1/kv/a", "").error(404, "not_found", "`a`");
    db.put("a", json!({"n": [1, null]}));
    assert_eq!(db.get("a"), json!({"n": [1, null]}));
    db.request("DELETE /v1/kv/a", "").done();
    db.request("DELETE /v1/kv/a", "").done();
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn values_come_back_exactly_under_any_content_type() {
    let db = Db::new();
    let form = ["Content-Type: application/x-www-form-urlencoded"];
    for text in ["18446744073709551615", "-9223372036854775808", "0.1", "1.0", "[]", "{}", "false"]
    {
        db.connect().send("PUT /v1/kv/a", &form, text).receive().done();
        assert_eq!(db.request("GET /v1/kv/a", "").body, text);
    }
    let large = Value::from("ł".repeat(300_000));
    db.put("large", large.clone());
    assert_eq!(db.get("large"), large);
}

#[test]
fn a_chunked_body_is_read_whole() {
    let db = Db::new();
    let mut connection = db.connect();
    connection
        .write(b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n");
    connection.write(b"2\r\n[1\r\n3\r\n,2]\r\n0\r\n\r\n");
    connection.receive().done();
    assert_eq!(db.get("a"), json!([1, 2]));
}

fn walk(db: &Db, query: &str, resume: &str) -> Vec<String> {
    let (mut pages, mut next) = (Vec::new(), String::new());
    loop {
        let page = db.request(&format!("GET /v1/kv?{query}&{resume}={next}"), "").ok();
        let items = page["items"].as_array().unwrap().iter();
        pages.push(items.map(|item| item["key"].as_str().unwrap()).collect());
        match page["next"].as_str() {
            Some(key) => next = key.into(),
            None => return pages,
        }
    }
}

#[test]
fn scans_page_in_both_directions() {
    let db = Db::new();
    db.txn(["a", "k1", "k2", "k3", "k4", "k5", "z"].map(|key| put(key, 0)).into()).ok();
    db.load("hidden", "return {}");
    assert_eq!(walk(&db, "prefix=k&limit=2", "start"), ["k1k2", "k3k4", "k5"]);
    assert_eq!(walk(&db, "prefix=k&limit=2&reverse=true", "end"), ["k5k4", "k3k2", "k1"]);
    assert_eq!(walk(&db, "prefix=k&limit=5", "start"), ["k1k2k3k4k5"]);
    assert_eq!(walk(&db, "start=k2&reverse=true", "end"), ["zk5k4k3k2"]);
    assert_eq!(walk(&db, "end=k2&prefix=&limit=&reverse=", "start"), ["ak1"]);
    assert_eq!(db.request("GET /v1/kv?start=z&end=a", "").ok(), json!({"items": [], "next": null}));
    assert_eq!(db.request("GET /v1/kv?limit=0", "").ok(), json!({"items": [], "next": "a"}));
}

#[test]
fn a_page_ends_early_at_the_limit_on_replies() {
    let db = Db::with(|config| config.limits.reply_bytes = 1000);
    ["a", "b", "c"].iter().for_each(|key| db.put(key, "x".repeat(400)));
    assert_eq!(walk(&db, "", "start"), ["ab", "c"]);
}

#[test]
fn bad_requests_get_the_error_shape_and_write_nothing() {
    let db = Db::new();
    let long_key = format!("PUT /v1/kv/{}", "k".repeat(4097));
    for (line, body, words) in [
        ("PUT /v1/kv/a", "null", "delete"),
        ("PUT /v1/kv/a", "", ""),
        ("PUT /v1/kv/a", "{", ""),
        ("PUT /v1/kv/a", "1 2", ""),
        ("PUT /v1/kv/a", "18446744073709551616", "64"),
        ("PUT /v1/kv/", "1", "empty"),
        (&long_key, "1", "4096"),
        ("PUT /v1/kv/a%b", "1", "%25"),
        ("PUT /v1/kv/a%", "1", "%25"),
        ("PUT /v1/kv/%FEmx", "1", "UTF-8"),
        ("PUT /v1/kv/a?b", "1", "%3F"),
        ("GET /v1/kv?limit=-1", "", "limit"),
        ("GET /v1/kv?reverse=yes", "", "reverse"),
        ("GET /v1/kv?prefx=a", "", "prefx"),
        ("GET /v1/kv?start=a&start=b", "", "twice"),
        ("GET /v1/kv?start=%FE", "", "UTF-8"),
        ("POST /v1/txn?read_only=true", r#"{"ops":[]}"#, "body"),
    ] {
        db.request(line, body).error(400, "bad_request", words);
    }
    db.request("POST /v2/kv", "x".repeat(1 << 20)).error(404, "not_found", "/v2/kv");
    let wrong_method = db.request("POST /v1/kv/a", "1");
    wrong_method.error(405, "bad_request", "POST");
    assert!(wrong_method.header("allow").unwrap().contains("PUT"));
    db.request("GET /v1/wire", "").error(400, "bad_request", "Upgrade");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn metrics_count_only_users_keys() {
    let db = Db::new();
    db.request("GET /healthz", "").ok();
    db.keyed("once", "PUT /v1/kv/a", "1").done();
    db.load("m", "return { f = function() end }");
    db.txn(json!([{"op": "detach", "function": "m.f"}, put("b", 1)])).ok();
    db.get("missing");
    for (series, expected) in [
        ("keys", 2),
        ("modules", 1),
        ("detached_futures", 1),
        ("idempotency_records", 1),
        ("commits_total", 3),
        ("conflicts_total", 0),
        (r#"errors_total{code="not_found"}"#, 1),
        (r#"request_duration_seconds_count{request="put"}"#, 1),
    ] {
        assert_eq!(db.metric(series), expected, "{series}");
    }
}
