//! Transactions that wait for a change, and the order in which they wake.

use tinedb_stm::{Control, Error, Options, Range, ReadSet, Result, Store, Txn, Waiter};

use crate::rig::{Courier, Latch, is_ready, read, scan, set, store_with, strong, weak};

fn reads_of(
    store: &Store<i64>,
    options: Options,
    body: impl FnMut(&mut Txn<i64>) -> Result<()>,
) -> ReadSet<i64> {
    let control = Control::new();
    let outcome = store.transact_with(&options.control(control.clone()), body);
    assert!(matches!(outcome, Err(Error::Waiting { .. })), "{outcome:?}");
    control.take_reads().unwrap()
}

fn take_job(txn: &mut Txn<i64>) -> Result<()> {
    match txn.scan(Range::prefix("job:")).next(txn)? {
        Some((key, _)) => txn.delete(key),
        None => Err(txn.wait_for_change(None)),
    }
}

fn worker(store: &Store<i64>) -> Waiter<i64> {
    store.waiters().register(reads_of(store, strong(), take_job), None)
}

fn awake(waiters: &mut [Waiter<i64>]) -> Vec<usize> {
    (0..waiters.len()).filter(|&index| is_ready(&mut waiters[index])).collect()
}

#[test]
fn one_job_wakes_only_the_longest_waiter() {
    let store = store_with(1, &[]);
    let courier = Courier::new(&store);
    let mut workers: Vec<_> = (0..100).map(|_| worker(&store)).collect();
    set(&store, &[("job:1", 1)]);
    courier.deliver();
    assert_eq!(awake(&mut workers), [0]);

    store.transact(take_job).unwrap();
    drop(workers.remove(0));
    courier.deliver();
    assert_eq!(awake(&mut workers), [0; 0]);

    set(&store, &[("job:2", 1), ("job:3", 1)]);
    courier.deliver();
    for _ in 0..2 {
        assert_eq!(awake(&mut workers), [0]);
        store.transact(take_job).unwrap();
        drop(workers.remove(0));
    }
    assert_eq!(awake(&mut workers), [0; 0]);
}

#[test]
fn a_waiter_that_finds_nothing_keeps_its_place() {
    let store = store_with(1, &[]);
    let courier = Courier::new(&store);
    let mut workers = [worker(&store), worker(&store)];
    set(&store, &[("job:1", 1)]);
    courier.deliver();
    store.transact(take_job).unwrap();
    let (reads, seniority) = (reads_of(&store, strong(), take_job), workers[0].seniority());
    workers[0] = store.waiters().register(reads, Some(seniority));
    assert_eq!(awake(&mut workers), [0; 0]);
    set(&store, &[("job:2", 1)]);
    courier.deliver();
    assert_eq!(awake(&mut workers), [0]);
}

#[test]
fn a_waiter_holds_no_snapshot() {
    let store = store_with(1, &[("other", 1)]);
    let _waiter = worker(&store);
    set(&store, &[("other", 2)]);
    store.collect();
    assert_eq!(store.metrics().old_versions, 0);
}

#[test]
fn a_read_only_waiter_has_its_reads_too() {
    let store = store_with(2, &[]);
    let courier = Courier::new(&store);
    let reads = reads_of(&store, strong().read_only(true), |txn| {
        txn.fork(|txn| scan(txn, Range::prefix("in:")))?;
        Err(txn.wait_for_change(None))
    });
    let mut waiter = store.waiters().register(reads, None);
    for (key, wakes) in [("out", false), ("in:1", true)] {
        set(&store, &[(key, 1)]);
        courier.deliver();
        assert_eq!(is_ready(&mut waiter), wakes, "{key}");
    }
}

#[test]
fn a_wait_that_only_a_stale_run_makes_does_not_count() {
    let (store, has_waited) = (store_with(2, &[]), Latch::new());
    let outcome = store.transact_with(&strong(), |txn| {
        let latch = has_waited.clone();
        txn.fork(move |txn| {
            latch.wait();
            txn.put("ready", 1)
        })?;
        if read(txn, "ready")? == 0 {
            has_waited.open();
            return Err(txn.wait_for_change(None));
        }
        Ok(())
    });
    assert!(outcome.is_ok(), "{outcome:?}");
}

#[test]
fn a_future_that_waits_stops_the_code_after_its_fork() {
    let store = store_with(2, &[]);
    reads_of(&store, strong(), |txn| {
        txn.fork(|txn| Err::<(), _>(txn.wait_for_change(None)))?;
        loop {
            txn.poll()?;
        }
    });
}

#[test]
fn an_open_transaction_that_waits_commits_nothing() {
    let store = store_with(2, &[]);
    for options in [strong(), weak()] {
        let mut txn = store.begin(&options);
        txn.put("a", 1).unwrap();
        txn.fork(|txn| Err::<(), _>(txn.wait_for_change(None))).unwrap();
        assert!(matches!(txn.commit(), Err(Error::Waiting { .. })));
        assert_eq!(store.get("a"), None);
    }
}

#[test]
fn a_take_that_the_log_lost_gives_the_job_to_a_waiter() {
    let store = store_with(1, &[("job:1", 1)]);
    let mut journal = store.attach_journal(0);
    store.transact(take_job).unwrap();
    let mut waiter = worker(&store);
    assert!(!is_ready(&mut waiter));
    journal.reject();
    assert!(is_ready(&mut waiter));
}
