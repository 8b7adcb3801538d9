//! Keys with deadlines, on a clock that only the tests move.

mod oracle;
mod order;
mod setting;

use std::time::Duration;

use serde_json::{Value, json};
use tinedb::Clock;

use crate::fixture::Db;

/// When each test begins.
const START: u64 = 2_000_000_000_000;

fn timed() -> (Db, Clock) {
    let clock = Clock::manual(START);
    (Db::with(|config| config.clock = clock.clone()), clock)
}

fn reach(clock: &Clock, time_ms: u64) {
    clock.advance(Duration::from_millis(time_ms - clock.now_ms()));
}

fn put_for(key: &str, value: impl Into<Value>, ttl_ms: u64) -> Value {
    json!({"op": "put", "key": key, "value": value.into(), "ttl_ms": ttl_ms})
}

fn expire_in(key: &str, ttl_ms: u64) -> Value {
    json!({"op": "expire", "key": key, "ttl_ms": ttl_ms})
}

fn expiry(key: &str) -> Value {
    json!({"op": "expiry", "key": key})
}

/// The value of `key` and its deadline.
fn state(db: &Db, key: &str) -> Value {
    db.txn(json!([{"op": "get", "key": key}, expiry(key)])).results()
}
