//! Whatever changes an HTTP request's meaning is honoured or refused.

use serde_json::json;
use tinedb_proto::{Action, Request};

use crate::fixture::{Db, add, put};
use crate::wire::Wire;

const DATE: &str = "Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn a_header_that_cannot_be_honoured_is_refused_on_every_write() {
    let db = Db::new();
    db.put("a", 1);
    let txn = json!({"ops": [put("a", 2)]}).to_string();
    let others = [("POST /v1/txn", &*txn), ("PUT /v1/modules/m", "return {}")];
    for (header, status) in [
        (&*format!("If-Unmodified-Since: {DATE}"), 400),
        (&format!("If-Modified-Since: {DATE}"), 400),
        ("If: ([\"a\"])", 400),
        ("If-Range: \"a\"", 400),
        ("Range: bytes=0-0", 400),
        ("Content-Range: bytes 0-0/9", 400),
        ("X-HTTP-Method-Override: GET", 400),
        ("Content-Encoding: gzip", 415),
        ("Content-Encoding: identity, br", 415),
        ("Expect: signature", 417),
    ] {
        let name = header.split_once(':').unwrap().0.to_lowercase();
        for (line, body) in
            others.into_iter().chain([("PUT /v1/kv/a", "2"), ("DELETE /v1/kv/a", "{}")])
        {
            db.connect().send(line, &[header], body).receive().error(status, "bad_request", &name);
        }
    }
    for (line, body) in others {
        for header in ["If-Match: \"a\"", "If-None-Match: *"] {
            db.connect().send(line, &[header], body).receive().error(400, "bad_request", "`check`");
        }
    }
    assert_eq!((db.contents(), db.metric("modules")), (json!({"a": 1}), 0));

    let open = db.begin();
    db.connect().send(&open.line("ops"), &["If-Match: *"], &txn).receive().error(
        400,
        "bad_request",
        "",
    );
    open.commit().error(410, "txn_expired", "");
}

#[test]
fn a_header_that_changes_nothing_passes() {
    let db = Db::new();
    let harmless = ["Content-Encoding: Identity", "Upgrade: h2c", "Accept: text/html"];
    db.connect().send("PUT /v1/kv/a", &harmless, "123").receive().done();
    let since = format!("If-Modified-Since: {DATE}");
    let wishes = [&since, "Range: bytes=0-0", "If-None-Match: \"a\"", "Content-Encoding: gzip"];
    assert_eq!(db.connect().send("GET /v1/kv/a", &wishes, "").receive().ok(), 123);
    db.connect().send("GET /v1/kv", &wishes, "").receive().ok();
}

#[test]
fn another_charset_is_refused_unless_the_body_reads_the_same_in_it() {
    let db = Db::new();
    let put = |charset: &str, body: &str| {
        let header = format!("Content-Type: text/plain; Charset={charset}");
        db.connect().send("PUT /v1/kv/a", &[&header], body).receive()
    };
    put("ISO-8859-1", "\"e\"").done();
    put("\"UTF-8\"", "\"é\"").done();
    put("ISO-8859-1", "\"è\"").error(415, "bad_request", "UTF-8");
    put("utf-16", "12").error(415, "bad_request", "UTF-8");
    assert_eq!(db.get("a"), "é");
}

#[test]
fn a_request_that_could_be_read_in_two_ways_is_refused() {
    let db = Db::new();
    db.put("a", 1);
    let put = "PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\n";
    let (one_byte, chunks) = ("Content-Length: 1\r\n\r\n2", "\r\n1\r\n2\r\n0\r\n");
    let chunked = "Transfer-Encoding: chunked\r\n";
    for (request, status, words) in [
        (format!("{put}Transfer-Encoding: gzip, chunked\r\n{chunks}\r\n"), 501, "chunked"),
        (format!("{put}Transfer-Encoding: gzip\r\n{chunked}{chunks}\r\n"), 501, "chunked"),
        (format!("{put}{chunked}{chunks}If-None-Match: *\r\n\r\n"), 400, "trailer"),
        (format!("{put}Host: shop.example\r\n{one_byte}"), 400, "only once"),
        (put.replace("/v1", "http://shop.example/v1") + one_byte, 403, "shop.example"),
        (put.replace("PUT", "DELETE") + one_byte, 400, "takes no body"),
        (put.replace("PUT /v1/kv/a", "GET /v1/kv") + one_byte, 400, "query"),
        ("GET /v1/wire HTTP/1.0\r\nUpgrade: tinedb-wire/1\r\n\r\n".into(), 400, "HTTP/1.1"),
    ] {
        let mut connection = db.connect();
        connection.write(request.as_bytes());
        let reply = connection.receive();
        assert!(reply.status == status && reply.body.contains(words), "{request}: {reply:?}");
    }
    assert_eq!(db.get("a"), 1);
}

#[test]
fn a_fragment_is_refused_and_its_neighbours_in_a_pipeline_are_not() {
    let db = Db::new();
    let source = "return {} --[[\r\n\r\nPUT /v1/kv/order#2 HTTP/1.1\r\n\r\n]]";
    let requests = [
        ("PUT /v1/modules/m", source, 200),
        ("PUT /v1/kv/order", "\"#0\"", 204),
        ("PUT /v1/kv/order#1", "1", 400),
        ("DELETE /v1/kv/order#", "", 400),
        ("GET /v1/kv?prefix=order#1", "", 400),
        ("PUT /v1/kv/order%231", "2", 204),
    ];
    let mut connection = db.connect();
    let bytes = requests.map(|(line, body, _)| {
        format!(
            "{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
    });
    connection.write(bytes.concat().as_bytes());
    for (line, _, status) in requests {
        let reply = connection.receive();
        assert!(reply.status == status && (status < 400 || reply.body.contains("%23")), "{line}");
    }
    assert_eq!(db.contents(), json!({"order": "#0", "order#1": 2}));
}

#[test]
fn an_idempotency_key_is_the_same_with_quotes_and_without() {
    let db = Db::new();
    let body = json!({"ops": [add("n", 1)]}).to_string();
    for (count, spellings) in
        (1..).zip([&["abc", r#""abc""#, r#""abc";v=1"#][..], &[r#""a\"b\\""#, r#"a"b\"#]])
    {
        for key in spellings {
            assert_eq!(db.keyed(key, "POST /v1/txn", &body).results(), json!([count]), "{key}");
        }
    }
    for malformed in [r#""abc"#, r#""a", "b""#, r#""""#] {
        db.keyed(malformed, "POST /v1/txn", &body).error(400, "bad_request", "dempotency");
    }
}

#[test]
fn a_record_whose_key_has_its_quotes_as_in_the_first_release_is_still_found() {
    let db = Db::new();
    let (mut wire, put) =
        (Wire::upgrade(db.connect()), Action::Put { key: "a".into(), value: 1.into() });
    wire.send(1, Request::new(put, Some("\"abc\"".into())));
    wire.receive().1.unwrap();
    db.put("a", 2);
    db.keyed("\"abc\"", "PUT /v1/kv/a", "1").done();
    assert_eq!(db.get("a"), 2);
}
