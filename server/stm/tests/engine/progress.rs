//! Repair, reservations, and who may wait for whom.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::thread::scope;

use tinedb_stm::{Control, Error, Range, Result, Store, Txn};

use crate::rig::{Latch, Runs, add, eventually, read, scaled, scan, set, store_with, strong, weak};

/// Commits a blind write unless it would have to wait.
fn try_put(store: &Store<i64>, key: &str, value: i64) -> bool {
    match store.transact_with(&strong().no_wait(true), |txn| txn.put(key, value)) {
        Err(Error::WouldWait) => false,
        result => result.is_ok(),
    }
}

#[test]
fn readers_and_blind_writers_never_conflict() {
    let store = store_with(1, &[("x", 0)]);
    let (mut reader, mut writer) = (store.begin(&strong()), store.begin(&strong()));
    read(&mut reader, "x").unwrap();
    writer.put("x", 2).unwrap();
    assert_eq!(read(&mut writer, "x").unwrap(), 2);
    set(&store, &[("x", 1)]);
    assert_eq!((reader.commit().unwrap().version, writer.commit().unwrap().version), (1, 3));
    assert_eq!((store.get("x"), store.metrics().conflicts), (Some(2), 0));
}

#[test]
fn a_repair_reruns_only_the_future_whose_reads_changed() {
    for (workers, options) in [(1, strong()), (4, strong()), (1, weak()), (4, weak())] {
        let (store, attempts, runs) = (store_with(workers, &[]), Runs::default(), Runs::default());
        let body = |txn: &mut Txn<i64>| {
            if attempts.next() == 1 {
                set(&store, &[("k40", 100)]);
            }
            let mut futures = Vec::new();
            for n in 0..64 {
                let runs = runs.clone();
                futures.push(txn.fork(move |txn| {
                    runs.next();
                    add(txn, &format!("k{n}"), 1)
                })?);
            }
            futures.iter().map(|future| txn.join(future)).sum::<Result<i64>>()
        };
        let committed = store.transact_with(&options, body).unwrap();
        let stats = committed.stats;
        assert_eq!((committed.value, runs.count()), (164, 65));
        assert_eq!((stats.attempts, stats.futures, stats.reruns), (2, 64, 1));
        let metrics = store.metrics();
        assert_eq!(
            (metrics.conflicts, metrics.repairs, metrics.futures, metrics.reruns),
            (1, 1, 64, 1)
        );
    }
}

#[test]
fn a_repair_keeps_the_split_and_reruns_only_the_part_with_a_new_key() {
    let (store, attempts) = (store_with(2, &[]), Runs::default());
    store.transact(|txn| (0..800).try_for_each(|n| txn.put(format!("a{n:03}"), 1))).unwrap();
    let body = |txn: &mut Txn<i64>| {
        if attempts.next() == 1 {
            store.transact(|txn| (0..200).try_for_each(|n| txn.put(format!("a000-{n}"), 1)))?;
        }
        let mut futures = Vec::new();
        for part in txn.split(&Range::prefix("a"), 8)? {
            futures
                .push(txn.fork_keyed(part.clone(), move |txn| Ok(scan(txn, part.clone())?.len()))?);
        }
        let count = futures.iter().map(|future| txn.join(future)).sum::<Result<usize>>()?;
        txn.put("count", count as i64)
    };
    assert_eq!(store.transact_with(&strong(), body).unwrap().stats.reruns, 1);
    assert_eq!((store.get("count"), store.metrics().futures), (Some(1000), 8));
}

#[test]
fn a_transaction_wins_though_rivals_chase_every_key_and_range_that_it_reads() {
    let (store, attempts) = (store_with(2, &[]), Runs::default());
    let body = |txn: &mut Txn<i64>| {
        // Each attempt reads other keys, so reserving those of the last is not enough.
        let attempt = attempts.next() as i64;
        let future = txn
            .fork_keyed(attempt, move |txn| scan(txn, Range::prefix(format!("range{attempt}"))))?;
        txn.join(&future)?;
        read(txn, &format!("key{attempt}"))?;
        let beaten = try_put(&store, &format!("key{attempt}"), 1);
        assert_eq!(try_put(&store, &format!("range{attempt}:new"), 1), beaten);
        assert!(try_put(&store, "unrelated", attempt), "only reserved keys wait");
        txn.put("won", attempt)
    };
    assert!(store.transact_with(&strong(), body).unwrap().stats.attempts <= 3);
}

/// Runs a transaction on `x` until it holds a reservation, and then lets `ending` end it.
fn reserve_then(
    store: &Store<i64>,
    control: &Control,
    ending: impl Fn(&mut Txn<i64>) -> Result<()>,
) -> Result<()> {
    let body = |txn: &mut Txn<i64>| {
        let x = add(txn, "x", 1)?;
        if try_put(store, "x", x + 100) { Ok(()) } else { ending(txn) }
    };
    store.transact_with(&strong().control(control.clone()), body).map(drop)
}

#[test]
fn a_writer_waits_for_a_reservation_but_a_reader_does_not() {
    let store = store_with(2, &[]);
    scope(|threads| {
        let (before, writer) = while_reserved(&store, || {
            let before = store.get("x").unwrap();
            let writer = threads.spawn(|| store.transact(|txn| add(txn, "x", 1000)).unwrap());
            eventually("the writer sleeps", || store.metrics().waits == 1);
            assert_eq!(store.transact(|txn| read(txn, "x")).unwrap(), before);
            (before, writer)
        });
        assert_eq!(writer.join().unwrap(), before + 1001);
    });
}

/// Runs `during` while another thread's transaction, which adds 1 to `x`, has `x` reserved.
fn while_reserved<T>(store: &Store<i64>, during: impl FnOnce() -> T) -> T {
    let (reserved, release) = (Latch::new(), Latch::new());
    scope(|threads| {
        threads.spawn(|| {
            let ending = |_: &mut Txn<i64>| {
                reserved.open();
                release.wait();
                Ok(())
            };
            reserve_then(store, &Control::new(), ending).unwrap();
        });
        reserved.wait();
        let result = during();
        release.open();
        result
    })
}

struct Alarm(Runs);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.next();
    }
}

#[test]
fn a_parked_writer_is_woken_by_the_release_and_keeps_its_work() {
    let (store, control, runs, wakes) =
        (store_with(2, &[]), Control::new(), Runs::default(), Runs::default());
    let options = strong().no_wait(true).control(control.clone());
    let body = |txn: &mut Txn<i64>| txn.put("x", 7).map(|()| runs.next());
    let waker = Waker::from(Arc::new(Alarm(wakes.clone())));
    let mut obstacle = while_reserved(&store, || {
        assert!(matches!(store.resume_or_transact(&options, body), Err(Error::WouldWait)));
        let mut obstacle = control.take_obstacle().unwrap();
        assert!(Pin::new(&mut obstacle).poll(&mut Context::from_waker(&waker)).is_pending());
        assert_eq!(wakes.count(), 0);
        obstacle
    });
    assert_eq!(wakes.count(), 1);
    assert!(Pin::new(&mut obstacle).poll(&mut Context::from_waker(&waker)).is_ready());
    assert_eq!(store.resume_or_transact(&options, body).unwrap().value, 1);
    assert_eq!((store.get("x"), runs.count()), (Some(7), 1));
}

#[test]
fn a_writer_that_is_parked_again_and_again_takes_a_rank_which_cancelling_frees() {
    let (store, control) = (store_with(2, &[]), Control::new());
    let options = strong().no_wait(true).control(control.clone());
    let body = |txn: &mut Txn<i64>| read(txn, "y").and_then(|y| txn.put("x", y));
    while_reserved(&store, || {
        for _ in 0..3 {
            assert!(matches!(store.resume_or_transact(&options, body), Err(Error::WouldWait)));
        }
        assert!(!try_put(&store, "y", 1));
        control.cancel();
        assert!(try_put(&store, "y", 1));
    });
    assert!(matches!(store.resume_or_transact(&options, body), Err(Error::Cancelled)));
}

#[test]
fn an_open_commit_that_would_wait_can_be_tried_again() {
    let store = store_with(2, &[]);
    let mut txn = store.begin(&strong().no_wait(true));
    txn.put("x", 7).unwrap();
    while_reserved(&store, || assert!(matches!(txn.try_commit(), Err(Error::WouldWait))));
    assert!(txn.put("y", 1).is_err());
    txn.try_commit().unwrap();
    assert!(txn.try_commit().is_err());
    assert_eq!((store.get("x"), store.get("y")), (Some(7), None));
}

#[test]
fn an_error_a_panic_or_an_interrupt_frees_the_reservation() {
    let store = store_with(2, &[]);
    let control = Control::new();
    assert!(matches!(
        reserve_then(&store, &control, |_| Err(Error::abort("no"))),
        Err(Error::Aborted(_))
    ));
    assert!(try_put(&store, "x", 0));
    let panics = |_: &mut Txn<i64>| std::panic::resume_unwind(Box::new("no"));
    assert!(matches!(reserve_then(&store, &control, panics), Err(Error::Panicked(_))));
    assert!(try_put(&store, "x", 0));
    assert!(matches!(reserve_then(&store, &control, |_| Err(Error::Timeout)), Err(Error::Timeout)));
    assert!(try_put(&store, "x", 0));
    let cancels = |txn: &mut Txn<i64>| {
        control.cancel();
        txn.poll_now()
    };
    assert!(matches!(reserve_then(&store, &control, cancels), Err(Error::Cancelled)));
    assert!(try_put(&store, "x", 0));
}

/// Each comes to read, under its reservation, the key that the other writes.
#[test]
fn of_two_reservations_in_a_cycle_the_older_wins_and_the_younger_runs_once_more() {
    let (store, older_has_reserved, both_have_read) =
        (store_with(2, &[]), Latch::new(), Latch::counting(2));
    let contend = |own: &str, other: &str, reserved: &dyn Fn()| {
        let runs_reserved = Runs::default();
        let body = |txn: &mut Txn<i64>| {
            let bait = format!("bait of {own}");
            let value = read(txn, &bait)?;
            if try_put(&store, &bait, value + 1) {
                return txn.put(bait, 0).map(|()| 0);
            }
            runs_reserved.next();
            reserved();
            let seen = read(txn, other)?;
            both_have_read.meet();
            txn.put(own, seen + 1).map(|()| seen)
        };
        (store.transact_with(&strong(), body).unwrap().value, runs_reserved.count())
    };
    scope(|threads| {
        let older = threads.spawn(|| contend("a", "b", &|| older_has_reserved.open()));
        older_has_reserved.wait();
        assert_eq!(contend("b", "a", &|| {}), (1, 2));
        assert_eq!(older.join().unwrap(), (0, 1));
    });
}

#[test]
fn contenders_for_the_same_keys_commit_within_four_attempts() {
    let (store, rounds) = (store_with(2, &[]), scaled(300) as i64);
    scope(|threads| {
        for _ in 0..8 {
            threads.spawn(|| {
                for _ in 0..rounds {
                    let body = |txn: &mut Txn<i64>| {
                        add(txn, "x", 1)?;
                        std::thread::yield_now();
                        add(txn, "y", -1)
                    };
                    assert!(store.transact_with(&strong(), body).unwrap().stats.attempts <= 4);
                }
            });
        }
    });
    assert_eq!((store.get("x"), store.get("y")), (Some(8 * rounds), Some(-8 * rounds)));
}

#[test]
fn the_count_of_attempts_survives_a_move_to_another_thread() {
    let (store, control, runs) = (store_with(1, &[]), Control::new(), Runs::default());
    let mut body = |txn: &mut Txn<i64>| {
        let x = add(txn, "x", 1)?;
        try_put(&store, "x", x + 100);
        if runs.next() == 2 { Err(Error::OverBudget) } else { Ok(()) }
    };
    let options = strong().control(control);
    assert!(matches!(store.transact_with(&options, &mut body), Err(Error::OverBudget)));
    let attempts = store.transact_with(&options, &mut body).unwrap().stats.attempts;
    assert_eq!(attempts as usize, runs.count() - 1);
    assert!(attempts <= 3);
}
