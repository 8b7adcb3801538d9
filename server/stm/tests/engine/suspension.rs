//! Transactions that step aside for something outside the store, and go on later.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tinedb_stm::{Control, Error, Result, Txn};

use crate::rig::{Latch, Runs, add, contents, read, set, store_with, strong, weak};

#[test]
fn the_next_try_reuses_finished_futures_and_runs_the_suspended_one_again() {
    for (options, workers) in [(strong(), 1), (strong(), 3), (weak(), 1), (weak(), 3)] {
        let (store, runs) = (store_with(workers, &[]), Runs::default());
        let options = options.suspendable(true).control(Control::new());
        let is_over = Arc::new(AtomicBool::new(false));
        let body = |txn: &mut Txn<i64>| {
            let (runs, is_over) = (runs.clone(), Arc::clone(&is_over));
            let first = txn.fork(move |txn| txn.put("first", runs.next() as i64))?;
            txn.join(&first)?;
            txn.fork(move |txn| {
                let is_over = Arc::clone(&is_over);
                txn.fork(move |txn| if is_over.load(SeqCst) { Ok(()) } else { txn.suspend(7) })?;
                txn.put("second", 1)
            })
            .map(drop)
        };
        let suspended = store.resume_or_transact(&options, body);
        assert!(matches!(suspended, Err(Error::Suspended { ticket: 7 })), "{suspended:?}");
        assert!(contents(&store).is_empty());

        is_over.store(true, SeqCst);
        let attempts = store.resume_or_transact(&options, body).unwrap().stats.attempts;
        assert_eq!((attempts, runs.count(), contents(&store).len()), (1, 1, 2));
    }
}

#[test]
fn a_suspension_that_rests_on_a_stale_read_does_not_count() {
    let (store, has_suspended) = (store_with(2, &[("go", 0)]), Latch::new());
    let done = store.transact_with(&strong().suspendable(true), |txn| {
        let latch = has_suspended.clone();
        txn.fork(move |txn| {
            latch.wait();
            txn.put("go", 1)
        })?;
        let outcome = if read(txn, "go")? == 0 { txn.suspend(1) } else { Ok(()) };
        has_suspended.open();
        outcome
    });
    assert!(done.is_ok(), "{done:?}");
}

#[test]
fn the_conflicts_before_a_suspension_count_towards_the_bound() {
    let (store, runs) = (store_with(1, &[("x", 0)]), Runs::default());
    let options = strong().suspendable(true).control(Control::new());
    let body = |txn: &mut Txn<i64>| {
        add(txn, "x", 1)?;
        let run = runs.count();
        runs.next();
        if run == 0 {
            set(&store, &[("x", 10)]);
        }
        if run == 1 { txn.suspend(1) } else { Ok(()) }
    };
    assert!(matches!(store.resume_or_transact(&options, body), Err(Error::Suspended { .. })));
    assert_eq!(store.resume_or_transact(&options, body).unwrap().stats.attempts, 2);
    assert_eq!(store.get("x"), Some(11));
}

#[test]
fn an_open_transaction_loses_only_the_step_that_suspends() {
    let store = store_with(2, &[]);
    let mut open = store.begin(&strong());
    add(&mut open, "kept", 1).unwrap();
    open.suspend(1).expect("outside a step nothing could be undone");
    let suspended = open.suspendable_step(|txn| {
        add(txn, "kept", 10)?;
        txn.nested(|txn| txn.put("undone", 1).and_then(|()| txn.suspend(2))).map(drop)
    });
    assert!(matches!(suspended, Err(Error::Suspended { ticket: 2 })), "{suspended:?}");

    let with_a_future = |txn: &mut Txn<i64>| -> Result<()> {
        let future = txn.fork(|txn| txn.suspend(3).and_then(|()| txn.put("forked", 1)))?;
        txn.suspend(4)?;
        txn.join(&future)
    };
    open.suspendable_step(with_a_future).unwrap();
    open.commit().unwrap();
    assert_eq!(contents(&store), BTreeMap::from([("forked".into(), 1), ("kept".into(), 1)]));
}
