//! Committing in the past. In each history T reads x, U then writes x and commits, and T writes y.

use tinedb_stm::{Config, Error, OpenTxn, Range, Store};

use crate::rig::{add, read, scan, set, strong};

fn begin(backdating: bool) -> (Store<i64>, OpenTxn<i64>) {
    let store = Store::with_config(Config::new().workers(1).backdating(backdating));
    set(&store, &[("x", 0), ("y", 0)]);
    let mut t = store.begin(&strong());
    read(&mut t, "x").unwrap();
    t.put("y", 1).unwrap();
    (store, t)
}

/// Whether T commits if `meanwhile` happens after U.
fn commits(meanwhile: impl FnOnce(&Store<i64>)) -> bool {
    let (store, t) = begin(true);
    set(&store, &[("x", 1)]);
    meanwhile(&store);
    let committed =
        t.commit().inspect_err(|error| assert!(matches!(error, Error::Conflict))).is_ok();
    assert_eq!(store.get("y") == Some(1), committed);
    assert_eq!(store.metrics().backdated, u64::from(committed));
    committed
}

#[test]
fn a_stale_transaction_commits_before_the_write_that_overtook_it() {
    assert!(commits(|_| {}));
    assert!(commits(|store| assert_eq!(store.get("x"), Some(1))));
}

#[test]
fn without_backdating_it_conflicts() {
    let (store, t) = begin(false);
    set(&store, &[("x", 1)]);
    assert!(matches!(t.commit(), Err(Error::Conflict)));
}

#[test]
fn not_if_anyone_has_since_seen_the_old_value() {
    assert!(!commits(|store| _ = store.get("y")));
    assert!(!commits(|store| _ = store.transact(|txn| read(txn, "y"))));
    assert!(!commits(
        |store| _ = store.transact_with(&strong().read_only(true), |txn| read(txn, "y"))
    ));
    assert!(!commits(|store| _ = store.transact(|txn| scan(txn, Range::all()))));
}

#[test]
fn not_if_anyone_has_since_written_it() {
    assert!(!commits(|store| set(store, &[("y", 2)])));
}

#[test]
fn a_read_before_the_overtaking_write_is_no_obstacle() {
    let (store, t) = begin(true);
    set(&store, &[("other", 1)]);
    assert_eq!(store.get("y"), Some(0));
    set(&store, &[("x", 1)]);
    t.commit().unwrap();
}

#[test]
fn the_first_overtaking_write_counts_though_it_was_collected() {
    assert!(!commits(|store| {
        store.get("y");
        set(store, &[("x", 2)]);
        store.collect();
    }));
}

#[test]
fn running_snapshots_see_it_exactly_if_they_see_the_overtaking_write() {
    let (store, t) = begin(true);
    let mut earlier = store.begin(&strong());
    set(&store, &[("x", 1)]);
    let mut later = store.begin(&strong());
    assert_eq!(read(&mut later, "x").unwrap(), 1);
    t.commit().unwrap();
    store.collect();
    assert_eq!((read(&mut later, "y").unwrap(), read(&mut earlier, "y").unwrap()), (1, 0));
}

#[test]
fn not_if_anyone_has_since_deleted_a_key_that_was_absent_anyway() {
    let (store, mut t) = begin(true);
    t.put("absent", 1).unwrap();
    store.transact(|txn| txn.put("x", 1).and_then(|()| txn.delete("absent"))).unwrap();
    assert!(matches!(t.commit(), Err(Error::Conflict)));
}

#[test]
fn its_own_reads_of_what_it_writes_are_no_obstacle() {
    let (store, mut t) = begin(true);
    let future = t.fork(|txn| add(txn, "z", 1).and_then(|_| scan(txn, Range::all()))).unwrap();
    t.join(&future).unwrap();
    set(&store, &[("x", 1)]);
    t.commit().unwrap();
    assert_eq!(store.get("z"), Some(1));
}
