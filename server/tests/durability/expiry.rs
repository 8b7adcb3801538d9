//! Deadlines through restarts, on clocks that only the tests move.

use std::time::Duration;

use serde_json::{Value, json};
use tinedb::Clock;

use crate::fixture::{Db, add, eventually};
use crate::folder::Folder;

pub const START: u64 = 2_000_000_000_000;

pub fn open_at(folder: &Folder, now_ms: u64) -> Db {
    folder.open_with(|config| config.clock = Clock::manual(now_ms))
}

/// Every key with its value and deadline.
pub fn items(db: &Db) -> Value {
    db.request("GET /v1/kv?with_expiry=true", "").ok()["items"].take()
}

/// A server that takes a checkpoint after `write`, and then stops.
fn checkpoint(folder: &Folder, write: impl FnOnce(&Db)) {
    let db = folder.open_with(|config| {
        (config.clock, config.checkpoint_after_bytes) = (Clock::manual(START), 1);
    });
    write(&db);
    eventually("a checkpoint stands", || db.metric("checkpoints_total") > 0);
}

#[test]
fn a_deadline_survives_in_a_checkpoint_and_in_the_log() {
    let folder = Folder::new();
    checkpoint(&folder, |db| db.request("PUT /v1/kv/a?ttl_ms=100", "1").done());
    open_at(&folder, START).request("PUT /v1/kv/b?ttl_ms=200", "2").done();
    let [a, b] = [("a", 1, 100), ("b", 2, 200)]
        .map(|(key, value, ttl)| json!({"key": key, "value": value, "expires_at_ms": START + ttl}));
    assert_eq!(items(&open_at(&folder, START + 99)), json!([a, b]));

    // One deadline passes while the server is down, and the other with no request to notice it.
    let clock = Clock::manual(START + 100);
    let db = folder.open_with(|config| config.clock = clock.clone());
    assert_eq!(items(&db), json!([b]));
    clock.advance(Duration::from_millis(100));
    db.await_metric("keys", 0);
}

#[test]
fn a_deadline_that_was_removed_after_its_checkpoint_does_not_come_back() {
    let folder = Folder::new();
    checkpoint(&folder, |db| db.request("PUT /v1/kv/n?ttl_ms=100", "10").done());
    let db = open_at(&folder, START);
    db.txn(json!([add("n", 1)])).ok();
    db.txn(json!([{"op": "expire", "key": "n"}])).ok();
    drop(db);
    let db = open_at(&folder, START + 1000);
    assert_eq!(items(&db), json!([{"key": "n", "value": 11}]));
    assert_eq!(db.metric("expiring_keys"), 0);
}

#[test]
fn a_key_that_was_seen_gone_stays_gone_under_a_slower_clock() {
    let looks: [fn(&Db) -> Value; 3] = [
        |db| db.get("k"),
        |db| db.request("GET /v1/kv?prefix=k", "").ok()["items"][0].clone(),
        |db| db.begin().ops(json!([{"op": "get", "key": "k"}])).results()[0].take(),
    ];
    for look in looks {
        let (folder, clock) = (Folder::new(), Clock::manual(START));
        let db = folder.open_with(|config| config.clock = clock.clone());
        db.request("PUT /v1/kv/k?ttl_ms=100", "1").done();
        clock.advance(Duration::from_millis(100));
        assert_eq!(look(&db), Value::Null);
        // What a crash would leave: a clean stop might write more.
        let crashed = Folder::new();
        for (path, bytes) in folder.files() {
            std::fs::write(crashed.path().join(path.file_name().unwrap()), bytes).unwrap();
        }
        assert_eq!(items(&open_at(&crashed, START)), json!([]));
    }
}
