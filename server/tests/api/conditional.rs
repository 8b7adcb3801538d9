//! ETags, `If-Match` and `If-None-Match`.

use serde_json::{Value, json};
use tinedb_client::{ErrorCode, Precondition};

use crate::fixture::{Db, add, race};
use crate::http::Response;

fn send(db: &Db, method: &str, headers: &[&str], body: &str) -> Response {
    db.connect().send(&format!("{method} /v1/kv/k"), headers, body).receive()
}

fn etag(db: &Db) -> String {
    send(db, "GET", &[], "").header("etag").unwrap().to_owned()
}

#[test]
fn an_etag_depends_on_the_value_alone() {
    let (one, other) = (Db::new(), Db::new());
    other.put("earlier", 1);
    send(&one, "PUT", &[], r#"{"a": 1, "b": [2]}"#).done();
    send(&other, "PUT", &[], r#"{"b":[2],"a":1}"#).done();
    assert_eq!(etag(&one), etag(&other));

    let mut seen = Vec::new();
    for value in ["1", "1.0", r#""1""#, "[1]"] {
        send(&one, "PUT", &[], value).done();
        assert!(etag(&one).starts_with('"') && !seen.contains(&etag(&one)), "{value}");
        seen.push(etag(&one));
    }
    one.put("k", 0);
    one.txn(json!([add("k", 1)])).ok();
    assert_eq!(etag(&one), seen[0]);
}

#[test]
fn each_method_honours_each_precondition() {
    let db = Db::new();
    db.put("k", "old");
    let tag = etag(&db);
    // The headers; the status of a read; whether a write passes with the key present, and absent.
    for (headers, read, present, absent) in [
        ("If-Match: TAG", 200, true, false),
        (r#"If-Match: "a,b", TAG"#, 200, true, false),
        ("If-Match: \"a\"\nIf-Match: TAG", 200, true, false),
        ("If-Match: *", 200, true, false),
        (r#"If-Match: "other""#, 412, false, false),
        ("If-Match: W/TAG", 412, false, false),
        ("If-None-Match: *", 304, false, true),
        ("If-None-Match: TAG", 304, false, true),
        (r#"If-None-Match: "a", W/TAG"#, 304, false, true),
        (r#"If-None-Match: "other""#, 200, true, true),
        ("If-Match: *\nIf-None-Match: TAG", 304, false, false),
        ("If-Match: \"other\"\nIf-None-Match: TAG", 412, false, false),
        ("If-Match: TAG\nIf-Unmodified-Since: Sat, 01 Jan 2000 00:00:00 GMT", 200, true, false),
    ] {
        let headers = headers.replace("TAG", &tag);
        let headers: Vec<_> = headers.lines().collect();
        for (method, body, written) in [("PUT", "2", json!(2)), ("DELETE", "", Value::Null)] {
            for (before, passes) in [(json!("old"), present), (Value::Null, absent)] {
                send(&db, "DELETE", &[], "").done();
                before.is_string().then(|| db.put("k", "old"));
                let reply = send(&db, "GET", &headers, "");
                assert_eq!(reply.status, if before.is_null() { 404 } else { read }, "{headers:?}");
                if reply.status == 304 {
                    assert_eq!(reply.header("etag"), Some(&*tag));
                    assert_eq!(reply.header("content-length"), None);
                }
                let reply = send(&db, method, &headers, body);
                if !passes {
                    reply.error(412, "precondition_failed", "`k`");
                }
                assert_eq!(&db.get("k"), if passes { &written } else { &before }, "{headers:?}");
            }
        }
    }
}

#[test]
fn what_is_no_etag_is_refused() {
    let db = Db::new();
    for header in
        ["If-None-Match: abc", "If-None-Match:", "If-None-Match: *, \"a\"", "If-Match: \""]
    {
        send(&db, "PUT", &[header], "1").error(400, "bad_request", "ETag");
    }
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn racing_writers_lose_no_update() {
    let db = Db::new();
    let created = race(8, |_| send(&db, "PUT", &["If-None-Match: *"], "0").status == 204);
    assert_eq!(created.iter().filter(|&&it| it).count(), 1);
    race(8, |_| {
        let mut added = 0;
        while added < 20 {
            let read = send(&db, "GET", &[], "");
            let header = format!("If-Match: {}", read.header("etag").unwrap());
            let next = read.ok().as_i64().unwrap() + 1;
            added += i32::from(send(&db, "PUT", &[&header], &next.to_string()).status == 204);
        }
    });
    assert_eq!(db.get("k"), 160);
}

#[test]
fn a_resent_write_gets_its_first_reply() {
    let db = Db::new();
    for _ in 0..2 {
        send(&db, "PUT", &["If-None-Match: *", "Idempotency-Key: i"], "1").done();
    }
    send(&db, "PUT", &["Idempotency-Key: i"], "1").error(422, "idempotency_mismatch", "");
}

#[tokio::test]
async fn the_rust_client_has_the_same_etags_for_small_and_large_values() {
    let db = Db::new();
    let client = db.client().await;
    for value in ["x".to_owned(), "x".repeat(1 << 20)] {
        assert_eq!(client.get_with_etag::<String>("k").await.unwrap(), None);
        let refused = client.put_if("k", &value, Precondition::present()).await.unwrap_err();
        assert_eq!(refused.code(), Some(ErrorCode::PreconditionFailed));
        client.put_if("k", &value, Precondition::absent()).await.unwrap();

        let (read, tag) = client.get_with_etag::<String>("k").await.unwrap().unwrap();
        assert!(read == value && *tag == etag(&db));
        client.put_if("k", 2, Precondition::matches(&tag)).await.unwrap();
        let stale = client.delete_if("k", Precondition::matches(&tag)).await.unwrap_err();
        assert_eq!(stale.code(), Some(ErrorCode::PreconditionFailed));
        let bare = client.delete_if("k", Precondition::matches("abc")).await.unwrap_err();
        assert_eq!(bare.code(), Some(ErrorCode::BadRequest));
        client.delete_if("k", Precondition::matches(etag(&db))).await.unwrap();
    }
}
