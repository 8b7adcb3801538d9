//! The collector frees what no snapshot can see, and nothing else.

use std::sync::Arc;

use tinedb_stm::Store;

use crate::rig::{eventually, read, set, store_with, strong};

#[test]
fn an_old_snapshot_keeps_only_the_versions_that_it_sees() {
    let store = store_with(1, &[("x", 0)]);
    let mut readers = Vec::new();
    for value in 1..=30_000 {
        if value % 10_000 == 1 {
            readers.push((store.begin(&strong()), value - 1));
        }
        set(&store, &[("x", value)]);
    }
    store.collect();
    assert_eq!(store.metrics().old_versions, 3);
    while let Some((mut reader, expected)) = readers.pop() {
        assert_eq!(read(&mut reader, "x").unwrap(), expected);
        drop(reader);
        store.collect();
        assert_eq!(store.metrics().old_versions, readers.len() as u64);
    }
    assert_eq!(store.get("x"), Some(30_000));
}

#[test]
fn overwritten_and_deleted_values_are_freed_in_the_background() {
    let (store, value) = (Store::with_workers(2), Arc::new(0));
    let keys = || (0..2000).map(|n| format!("k{n}"));
    for _ in 0..3 {
        store
            .transact(|txn| {
                keys().try_for_each(|key| {
                    txn.fork_keyed(key.clone(), {
                        let value = Arc::clone(&value);
                        move |txn| txn.put(&key, Arc::clone(&value))
                    })
                    .map(drop)
                })
            })
            .unwrap();
    }
    let mut reader = store.begin(&strong());
    store.transact(|txn| keys().try_for_each(|key| txn.delete(key))).unwrap();
    // A worker holds a transaction's snapshot until it has left its last future, even past the commit.
    eventually("only the reader's versions are kept", || {
        store.collect();
        (store.metrics().keys, store.metrics().old_versions) == (0, 2000)
    });
    assert!(reader.get("k7").unwrap().is_some());
    drop(reader);
    eventually("every copy of the value is freed", || {
        // Another commit lets go of the last one's record.
        store.transact(|txn| txn.delete("k0")).unwrap();
        Arc::strong_count(&value) == 1
    });
}

#[test]
fn a_key_that_was_collected_can_be_written_again() {
    let store = store_with(1, &[]);
    for round in 0..100 {
        set(&store, &[("x", round)]);
        assert_eq!((store.get("x"), store.metrics().keys), (Some(round), 1));
        store.transact(|txn| txn.delete("x")).unwrap();
        store.collect();
        assert_eq!((store.get("x"), store.metrics().keys), (None, 0));
    }
}
