//! Clients that shut down their sending side and then wait for the reply, as `nc` does.

use std::io::Read;
use std::net::Shutdown;

use serde_json::json;
use tinedb_proto::{Action, ErrorCode};

use crate::fixture::{Db, add, eval, eventually, put, race};
use crate::http::Connection;
use crate::wire::{Wire, txn};

fn stop_sending(connection: &mut Connection) -> &mut Connection {
    connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
    connection
}

#[test]
fn each_request_is_answered_and_applied_exactly_if_it_says_so() {
    let folder = tempfile::tempdir().unwrap();
    let db = Db::with(|config| config.data_dir = Some(folder.path().into()));
    let body = json!({"ops": [add("n", 1)]}).to_string();
    let applied = race(100, |client| {
        let mut connection = db.connect();
        (0..=client % 3).for_each(|_| _ = connection.send("POST /v1/txn", &[], &body));
        stop_sending(&mut connection);
        let statuses: Vec<_> = (0..=client % 3).map(|_| connection.receive().status).collect();
        // An overloaded machine can make any request a long one.
        assert!(statuses.iter().all(|status| [200, 409].contains(status)), "{statuses:?}");
        assert_eq!(connection.0.read(&mut [0]).unwrap(), 0);
        statuses.iter().filter(|&&status| status == 200).count()
    });
    assert_eq!(db.get("n"), applied.iter().sum::<usize>());
}

#[test]
fn a_large_reply_comes_whole() {
    let (db, value) = (Db::new(), "x".repeat(8 << 20));
    db.put("a", &*value);
    assert!(stop_sending(db.connect().send("GET /v1/kv/a", &[], "")).receive().ok() == value);
}

#[test]
fn a_long_request_is_cancelled_and_told_so_unless_it_has_an_idempotency_key() {
    let db = Db::new();
    let body = |ms| json!({"ops": [put("a", 1), eval(&format!("txn.sleep({ms})"))]}).to_string();
    for line in ["POST /v1/txn".into(), db.begin().line("ops")] {
        let reply = stop_sending(db.connect().send(&line, &[], body(600_000))).receive();
        reply.error(409, "cancelled", "sending side");
    }
    assert_eq!(db.contents(), json!({}));
    stop_sending(db.connect().send("POST /v1/txn", &["Idempotency-Key: k"], body(600)))
        .receive()
        .ok();
}

#[test]
fn half_a_request_is_not_applied() {
    let db = Db::new();
    let mut connection = db.connect();
    connection.write(b"PUT /v1/kv/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 3\r\n\r\n12");
    stop_sending(&mut connection).receive().error(400, "bad_request", "body");
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn the_wire_protocol_answers_too() {
    let db = Db::new();
    let mut wire = Wire::upgrade(db.connect());
    wire.send(0, txn(json!([put("long", 1), eval("txn.sleep(600000)")])));
    eventually("it runs", || db.metric("running_transactions") == 1);
    for (id, bytes) in [(1, 1), (2, 70_000), (3, 1)] {
        wire.send(id, Action::Put { key: id.to_string().into(), value: "x".repeat(bytes).into() });
    }
    stop_sending(&mut wire.0);
    let mut replies = [(); 4].map(|()| wire.receive());
    replies.sort_by_key(|(id, _)| *id);
    let codes = replies.map(|(_, reply)| reply.err().map(|error| error.code));
    assert_eq!((codes, db.metric("keys")), ([Some(ErrorCode::Cancelled), None, None, None], 3));
}
