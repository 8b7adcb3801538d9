//! Deadlines, budgets, limits and the gate.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tinedb_stm::{Config, Control, Error, Options, Result, Store, Txn};

use crate::rig::{Gauge, Latch, Runs, contents, read, set, store_with, strong, weak};

fn nest(txn: &mut Txn<i64>, levels: usize, width: usize) -> Result<usize> {
    if levels == 0 {
        return Ok(1);
    }
    let futures = (0..width)
        .map(|_| txn.fork(move |txn| nest(txn, levels - 1, width)))
        .collect::<Result<Vec<_>>>()?;
    futures.iter().map(|future| txn.join(future)).sum()
}

#[test]
fn a_deadline_stops_loops_that_swallow_it_and_frees_the_workers() {
    let store = store_with(2, &[]);
    let stubborn = |txn: &mut Txn<i64>| {
        txn.put("x", 1)?;
        while txn.poll().is_ok() {}
        Ok(())
    };
    let options = Options::new().deadline(Instant::now() + Duration::from_millis(30));
    let result =
        store.transact_with(&options, |txn| txn.fork(stubborn).and_then(|_| stubborn(txn)));
    assert!(matches!(result, Err(Error::Timeout)));
    assert!(contents(&store).is_empty());

    let both_run = Latch::counting(2);
    for latch in [both_run.clone(), both_run.clone()] {
        store.spawn(move || latch.meet());
    }
    both_run.wait();
}

#[test]
fn futures_nest_up_to_the_limit_on_any_number_of_workers() {
    for (workers, options) in [(1, strong()), (3, strong()), (1, weak()), (3, weak())] {
        let store = store_with(workers, &[]);
        assert_eq!(
            store.transact_with(&options, |txn| nest(txn, 200, 1)).unwrap().stats.futures,
            200
        );
        assert!(matches!(
            store.transact_with(&options, |txn| nest(txn, 201, 1)),
            Err(Error::TooDeep { limit: 200 })
        ));
    }
}

#[test]
fn the_limit_on_futures_counts_the_whole_tree() {
    for options in [strong(), weak()] {
        let (store, options) = (store_with(2, &[]), options.max_futures(126));
        let committed = store.transact_with(&options, |txn| nest(txn, 6, 2)).unwrap();
        assert_eq!((committed.value, committed.stats.futures), (64, 126));
        let one_more = store.transact_with(&options, |txn| txn.fork(|txn| nest(txn, 6, 2)));
        assert!(matches!(one_more, Err(Error::TooManyFutures { limit: 126 })));
        let bomb = store.transact_with(&options, |txn| nest(txn, 100, 2));
        assert!(matches!(bomb, Err(Error::TooManyFutures { limit: 126 })));
    }
}

#[test]
fn a_budget_refuses_long_work_and_writes_nothing() {
    let (store, options) = (store_with(2, &[]), strong().budget(Duration::from_millis(1)));
    let forks =
        store.transact_with(&options, |txn| txn.put("x", 1).and_then(|()| txn.fork(|_| Ok(()))));
    assert!(matches!(forks, Err(Error::OverBudget)));
    let loops = store.transact_with(&options, |txn| (0..).try_for_each(|n| txn.put("x", n)));
    assert!(matches!(loops, Err(Error::OverBudget)));
    assert!(contents(&store).is_empty());
}

#[test]
fn a_read_only_transaction_cannot_write_even_in_a_future() {
    let result = store_with(2, &[])
        .transact_with(&strong().read_only(true), |txn| txn.fork(|txn| txn.delete("x")));
    assert!(matches!(result, Err(Error::ReadOnly)));
}

#[test]
fn a_write_at_the_commit_knows_the_version_and_needs_another_write() {
    let store = store_with(1, &[("x", 0)]);
    let stamp = |txn: &mut Txn<i64>| txn.put_at_commit("version", |version, _| version as i64);
    store.transact(|txn| read(txn, "x").and_then(|_| stamp(txn))).unwrap();
    assert_eq!(store.get("version"), None);
    let committed = store
        .transact_with(&strong(), |txn| stamp(txn).and_then(|()| txn.put("version", -1)))
        .unwrap();
    assert_eq!(store.get("version"), Some(committed.version as i64));
}

#[test]
fn the_gate_bounds_transactions_and_the_workers_of_each() {
    let (store, transactions, (sender, widths)) =
        (store_with(12, &[]), Gauge::default(), mpsc::channel());
    store.set_parallelism(2, 3);
    let six_at_once = Latch::counting(6);
    for _ in 0..6 {
        let (own_store, transactions, sender, latch) =
            (store.clone(), transactions.clone(), sender.clone(), six_at_once.clone());
        store.spawn(move || {
            let futures = Gauge::default();
            let body = |txn: &mut Txn<i64>| {
                for _ in 0..12 {
                    let (futures, latch) = (futures.clone(), latch.clone());
                    txn.fork(move |txn| {
                        futures.during(|| {
                            latch.meet();
                            txn.sleep(Duration::from_millis(1))
                        })
                    })?;
                }
                Ok(())
            };
            transactions.during(|| own_store.transact_with(&strong(), body)).unwrap();
            sender.send(futures.peak()).unwrap();
        });
    }
    drop(sender);
    let widths: Vec<_> = widths.iter().collect();
    assert_eq!((widths.len(), widths.iter().max(), transactions.peak()), (6, Some(&3), 2));
}

#[test]
fn without_room_puts_fail_but_reads_and_deletes_work() {
    let has_room = Arc::new(AtomicBool::new(true));
    let room = Arc::clone(&has_room);
    let store = Store::with_config(Config::new().workers(2).room(move || room.load(SeqCst)));
    set(&store, &[("x", 1), ("y", 2)]);
    has_room.store(false, SeqCst);
    let puts = store.transact(|txn| txn.delete("x").and_then(|()| txn.fork(|txn| txn.put("z", 3))));
    assert!(matches!(puts, Err(Error::OutOfMemory)));
    assert_eq!(store.transact(|txn| txn.delete("y").and_then(|()| read(txn, "x"))).unwrap(), 1);
    assert_eq!(contents(&store).len(), 1);
}

#[test]
fn no_future_starts_and_no_reader_succeeds_after_a_cancellation() {
    for workers in [1, 2] {
        let (store, control, runs) = (store_with(workers, &[]), Control::new(), Runs::default());
        let body = |txn: &mut Txn<i64>| {
            control.cancel();
            let runs = runs.clone();
            txn.fork(move |_| Ok(runs.next())).and_then(|future| txn.join(&future))
        };
        let result = store.transact_with(&weak().control(control.clone()), body);
        assert!(matches!((result, runs.count()), (Err(Error::Cancelled), 0)));

        let control = Control::new();
        let result = store.transact_with(&weak().control(control.clone()), |txn| {
            control.cancel();
            read(txn, "x")
        });
        assert!(matches!(result, Err(Error::Cancelled)));
    }
}

#[test]
fn a_put_that_only_a_stale_run_makes_needs_no_room() {
    let (store, has_read) = (
        Store::with_config(Config::new().workers(2).room({
            let asked = Runs::default();
            move || asked.next() == 1
        })),
        Latch::new(),
    );
    set(&store, &[("x", 1)]);
    let body = |txn: &mut Txn<i64>| {
        let latch = has_read.clone();
        txn.fork(move |txn| {
            latch.wait();
            txn.delete("x")
        })?;
        let x = txn.get("x")?;
        has_read.open();
        x.map_or(Ok(()), |x| txn.put("copy", x))
    };
    store.transact_with(&strong(), body).unwrap();
}
