//! The wire protocol, frame by frame.

use std::io::{ErrorKind, Read, Write};
use std::time::Duration;

use serde_json::json;
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, ErrorCode, Limits, Reply, Request, Result, Value};

use crate::fixture::{Db, add, eval, fork};
use crate::http::Connection;
use crate::waiting::Holder;

pub struct Wire(pub Connection);

impl Wire {
    pub fn upgrade(mut connection: Connection) -> Self {
        let headers = ["Connection: upgrade", &format!("Upgrade: {}", wire::PROTOCOL)];
        assert_eq!(connection.send("GET /v1/wire", &headers, "").receive().status, 101);
        Self(connection)
    }

    pub fn send(&mut self, id: u64, request: impl Into<Request>) {
        self.0.write(&frame(id, request));
    }

    pub fn receive(&mut self) -> (u64, Result<Reply>) {
        let mut header = [0; HEADER_BYTES];
        self.0.0.read_exact(&mut header).unwrap();
        let Header { id, body_bytes } = Header::parse(&header).unwrap();
        let mut body = vec![0; body_bytes];
        self.0.0.read_exact(&mut body).unwrap();
        (id, wire::decode_reply(&body).unwrap())
    }
}

fn frame(id: u64, request: impl Into<Request>) -> Vec<u8> {
    let mut frame = Vec::new();
    wire::encode_request(&mut frame, id, &request.into()).unwrap();
    frame
}

pub fn txn(ops: serde_json::Value) -> Action {
    let body = json!({"ops": ops}).to_string();
    let (ops, options) =
        tinedb_proto::json::decode_txn(body.as_bytes(), &Limits::default()).unwrap();
    Action::Txn { ops, options }
}

fn get(key: &str) -> Action {
    Action::Get { key: key.into() }
}

#[test]
fn a_short_reply_passes_a_long_one_on_its_connection() {
    let db = Db::with(|config| config.workers = 1);
    let held = db.hold_worker();
    let mut wire = Wire::upgrade(db.connect());
    wire.send(1, txn(json!([fork("f", json!([add("n", 1)]))])));
    wire.send(2, get("n"));
    assert_eq!(wire.receive(), (2, Ok(Reply::Value(None))));
    drop(held);
    assert!(matches!(wire.receive(), (1, Ok(Reply::Txn(_)))));
}

#[test]
fn every_pipelined_request_is_answered_once() {
    const COUNT: u64 = 5000;
    let db = Db::new();
    let large = Value::from("x".repeat(300_000));
    db.put("large", large.as_str().unwrap());
    let mut wire = Wire::upgrade(db.connect());
    let mut sender = wire.0.0.get_ref().try_clone().unwrap();
    let action = |id| match id % 100 {
        0 => get("large"),
        1 => Action::Put { key: "large".into(), value: large.clone() },
        2 => txn(json!([fork("f", json!([add("n", 1)]))])),
        _ => txn(json!([add("n", 1)])),
    };
    let frames: Vec<u8> = (0..COUNT).flat_map(|id| frame(id, action(id))).collect();
    let sending = std::thread::spawn(move || sender.write_all(&frames).unwrap());

    let mut replies: Vec<_> = (0..COUNT).map(|_| wire.receive()).collect();
    sending.join().unwrap();
    replies.sort_by_key(|(id, _)| *id);
    for (expected_id, (id, reply)) in (0..).zip(replies) {
        assert_eq!(id, expected_id);
        let reply = reply.unwrap();
        assert!(id % 100 != 0 || reply == Reply::Value(Some(large.clone())));
    }
    assert_eq!(db.get("n"), COUNT * 98 / 100);
}

#[test]
fn a_bad_frame_fails_alone() {
    let db = Db::with(|config| config.limits.request_bytes = 1000);
    let mut wire = Wire::upgrade(db.connect());
    wire.send(1, Action::Put { key: "a".into(), value: "x".repeat(500_000).into() });
    wire.0.write(&[&3_u32.to_le_bytes()[..], &2_u64.to_le_bytes(), &[200, 1, 2]].concat());
    wire.send(3, Action::Put { key: "a".into(), value: Value::Null });
    wire.send(4, get("a"));
    for expected in
        [(1, ErrorCode::LimitExceeded), (2, ErrorCode::BadRequest), (3, ErrorCode::BadRequest)]
    {
        let (id, reply) = wire.receive();
        assert_eq!((id, reply.unwrap_err().code), expected);
    }
    assert_eq!(wire.receive(), (4, Ok(Reply::Value(None))));
}

#[test]
fn a_client_that_never_reads_is_no_longer_read_from() {
    let db = Db::new();
    db.put("a", "x".repeat(10_000));
    let mut wire = Wire::upgrade(db.connect());
    let stream = wire.0.0.get_mut();
    stream.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let batch = frame(0, get("a")).repeat(10_000);
    let refusal = (0..1000).find_map(|_| stream.write_all(&batch).err());
    assert_eq!(refusal.map(|error| error.kind()), Some(ErrorKind::WouldBlock));
    // Only the sockets' buffers and a fixed amount more were filled.
    assert!(db.metric(r#"request_duration_seconds_count{request="get"}"#) < 10_000);
}

#[test]
fn closing_the_connection_cancels_its_work() {
    let db = Db::new();
    let mut wire = Wire::upgrade(db.connect());
    wire.send(1, txn(json!([add("n", 1), eval("txn.sleep(600000)")])));
    db.await_metric("running_transactions", 1);
    drop(wire);
    db.await_metric("running_transactions", 0);
    assert_eq!(db.contents(), json!({}));
}

#[test]
fn forgotten_idempotency_keys_free_their_records() {
    let db = Db::new();
    db.keyed("forgotten", "PUT /v1/kv/a", "1").done();
    db.keyed("kept", "PUT /v1/kv/a", "2").done();
    let mut wire = Wire::upgrade(db.connect());
    let idempotency_keys = ["forgotten", "forgotten", "never used"].map(Into::into).into();
    wire.send(1, Action::Forget { idempotency_keys });
    assert_eq!(wire.receive(), (1, Ok(Reply::Done)));
    assert_eq!((db.metric("idempotency_records"), db.metric("keys")), (1, 1));
    db.keyed("forgotten", "PUT /v1/kv/a", "3").done();
    db.keyed("kept", "PUT /v1/kv/a", "2").done();
    assert_eq!(db.get("a"), 3);
}

/// Sends all of `puts` in one write. Each is a key, a value and an idempotency key.
fn put_together(wire: &mut Wire, puts: impl Iterator<Item = (String, i64, Option<String>)>) {
    let frames = puts.zip(0..).flat_map(|((key, value, sent_as), id)| {
        let put = Action::Put { key: key.into(), value: value.into() };
        frame(id, Request::new(put, sent_as.map(Into::into)))
    });
    wire.0.write(&frames.collect::<Vec<_>>());
}

#[test]
fn puts_that_arrive_together_share_a_commit_and_each_applies_once() {
    let folder = tempfile::tempdir().unwrap();
    for data_dir in [None, Some(folder.path().to_owned())] {
        let db = Db::with(|config| config.data_dir = data_dir);
        let mut wire = Wire::upgrade(db.connect());
        for _copy in 0..2 {
            put_together(&mut wire, (0..8).map(|n| (format!("k{n}"), n, Some(format!("as{n}")))));
            (0..8).for_each(|id| assert_eq!(wire.receive(), (id, Ok(Reply::Done))));
            if db.get("k0") == 0 {
                assert!(db.metric("commits_total") <= 2, "the puts and that get");
                db.put("k0", "later");
            }
        }
        assert_eq!((db.get("k0"), db.get("k7")), (json!("later"), json!(7)));
        assert_eq!(db.metric(r#"request_duration_seconds_count{request="put"}"#), 17);
    }
}

#[test]
fn a_put_that_fails_or_waits_holds_up_none_that_arrived_with_it() {
    let db = Db::new();
    let holder = Holder::reserve(&db, "k3", "txn.sleep(600000)");
    let mut wire = Wire::upgrade(db.connect());
    put_together(&mut wire, (0..8).map(|n| (format!("k{n}"), 10 + n, None)));
    (0..8).filter(|id| *id != 3).for_each(|id| assert_eq!(wire.receive(), (id, Ok(Reply::Done))));
    holder.cancel(&db);
    assert_eq!(wire.receive(), (3, Ok(Reply::Done)));

    put_together(&mut wire, (0..8).map(|n| ("k".repeat(n as usize), n, None)));
    let failed: Vec<_> = (0..8).map(|_| wire.receive().1.is_err()).collect();
    assert_eq!(failed, [true, false, false, false, false, false, false, false]);
}

#[test]
fn puts_that_share_a_record_apply_once_whether_they_arrive_together_or_alone() {
    let db = Db::new();
    let mut wire = Wire::upgrade(db.connect());
    let mut put = |places: std::ops::Range<u8>, serial: &str, value: i64| {
        let key = |place: u8| format!("\u{2}slot{serial}{}", char::from(b'0' + place));
        put_together(&mut wire, places.clone().map(|at| (format!("k{at}"), value, Some(key(at)))));
        places.map(|_| wire.receive().1.err().map(|error| error.code)).collect::<Vec<_>>()
    };
    let values =
        |places: &[u8]| places.iter().map(|at| db.get(&format!("k{at}"))).collect::<Vec<_>>();

    assert_eq!(put(15..16, "bbb", 1), [None]);
    assert_eq!(put(8..40, "bbb", 2), [None; 32]);
    assert_eq!(put(16..17, "bbb", 3), [None]);
    assert_eq!(put(0..64, "bbb", 4), [None; 64]);
    assert_eq!(values(&[0, 8, 15, 16, 39, 40, 63]), [4, 2, 1, 2, 2, 4, 4]);

    assert_eq!(put(0..8, "bbc", 5), [None; 8]);
    assert_eq!(put(0..8, "bbb", 6), [Some(ErrorCode::IdempotencyMismatch); 8]);
    assert_eq!((values(&[0, 7]), db.metric("idempotency_records")), (vec![json!(5); 2], 1));
}
