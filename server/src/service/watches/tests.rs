//! What no client can bring about at will.

use std::sync::Arc;

use futures_util::StreamExt;
use tinedb_packed::Packed;
use tinedb_proto::{ErrorCode, Event, Result, Text, Value, Watch};

use crate::Config;
use crate::service::{Events, Service};
use crate::storage::COMPACTION_MARKER;

fn service(watch_history_bytes: usize) -> Arc<Service> {
    Service::new(&Config { workers: 1, watch_history_bytes, ..Config::default() }).unwrap()
}

fn put(service: &Service, key: &str, number: i64) {
    service.store.transact(|txn| txn.put(key, Packed::from(&Value::Int(number)))).unwrap();
}

/// A watch that has had its `ready`, and the cursor of that.
async fn begin(service: &Arc<Service>, watch: Watch) -> (Events, Text) {
    let mut events = service.watch(&watch).unwrap();
    let cursor = events.next().await.unwrap().unwrap().cursor().cloned().unwrap();
    (events, cursor)
}

async fn next_number(events: &mut Events) -> Result<i64> {
    loop {
        if let Event::Commit(commit) = events.next().await.unwrap()? {
            return Ok(commit.changes[0].value.as_ref().and_then(Value::as_i64).unwrap());
        }
    }
}

#[tokio::test]
async fn a_compaction_is_no_change() {
    let service = service(1 << 20);
    let (mut events, _) = begin(&service, Watch::all()).await;
    let moved = Packed::from(&Value::Int(1));
    service
        .store
        .transact(|txn| txn.put("a", moved.clone()).and(txn.delete(COMPACTION_MARKER)))
        .unwrap();
    put(&service, "a", 2);
    assert_eq!(next_number(&mut events).await, Ok(2));
}

#[tokio::test]
async fn many_commits_pass_a_stalled_watcher_in_bounded_memory() {
    const HISTORY_BYTES: usize = 256 << 10;
    let service = service(HISTORY_BYTES);
    let (mut stalled, _) = begin(&service, Watch::all()).await;
    let (mut lagging, _) = begin(&service, Watch::key("rare")).await;
    for round in 0..8 {
        let numbers = round * 2000..(round + 1) * 2000;
        numbers.clone().for_each(|n| put(&service, if n % 40 == 0 { "rare" } else { "busy" }, n));
        for number in numbers.step_by(40) {
            assert_eq!(next_number(&mut lagging).await, Ok(number));
        }
    }
    assert!(service.watches.readings().history_bytes < HISTORY_BYTES + 1000);
    assert_eq!(next_number(&mut stalled).await.unwrap_err().code, ErrorCode::HistoryLost);
}

#[tokio::test]
async fn the_history_gives_way_while_memory_is_full() {
    let service = service(1 << 20);
    let _watch = begin(&service, Watch::all()).await;
    (0..1000).for_each(|number| put(&service, "a", number));
    let bytes_after_tending = |has_room| {
        (0..40).for_each(|_| service.watches.history.tend(has_room));
        service.watches.readings().history_bytes
    };
    assert!(bytes_after_tending(true) > 10_000);
    assert_eq!(bytes_after_tending(false), 0);
}

#[tokio::test]
async fn a_shared_history_takes_a_cursor_from_a_server_that_is_ahead_and_ends_at_a_gap() {
    let [ahead, behind] = [service(1 << 20), service(1 << 20)];
    [&ahead, &behind].into_iter().for_each(|service| service.keep_history(7));
    (1..=2).for_each(|number| put(&ahead, "a", number));
    let (_, cursor) = begin(&ahead, Watch::all()).await;

    let (mut events, _) = begin(&behind, Watch::all().after(cursor.clone())).await;
    (1..=3).for_each(|number| put(&behind, "a", number));
    assert_eq!(next_number(&mut events).await, Ok(3));

    behind.restart_history(10);
    assert_eq!(next_number(&mut events).await.unwrap_err().code, ErrorCode::HistoryLost);
    let refusal = behind.watch(&Watch::all().after(cursor)).err().unwrap();
    assert_eq!(refusal.code, ErrorCode::HistoryLost);
}
