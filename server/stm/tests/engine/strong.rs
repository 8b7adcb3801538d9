//! Strong ordering: what runs in parallel, what runs again, and what never reaches the caller.

use std::collections::HashSet;

use tinedb_stm::{Error, Future, Result, Txn};

use crate::rig::{Latch, Runs, add, contents, occupy_workers, read, store_with, strong};

#[test]
fn futures_that_write_run_at_once_on_different_threads() {
    let (store, all_running) = (store_with(4, &[]), Latch::counting(4));
    let body = |txn: &mut Txn<i64>| {
        let mut futures = Vec::new();
        for n in 0..4 {
            let all_running = all_running.clone();
            futures.push(txn.fork(move |txn| {
                add(txn, &format!("k{n}"), 1)?;
                all_running.meet();
                Ok(std::thread::current().id())
            })?);
        }
        futures.iter().map(|future| txn.join(future)).collect::<Result<HashSet<_>>>()
    };
    let committed = store.transact_with(&strong(), body).unwrap();
    assert_eq!((committed.value.len(), committed.stats.futures, committed.stats.reruns), (4, 4, 0));
    assert_eq!(contents(&store).len(), 4);
}

#[test]
fn only_the_stale_future_runs_again() {
    let (store, readers_have_read) = (store_with(4, &[]), Latch::counting(2));
    let runs: [Runs; 4] = Default::default();
    let body = |txn: &mut Txn<i64>| {
        runs[0].next();
        let (count, latch) = (runs[1].clone(), readers_have_read.clone());
        txn.fork(move |txn| {
            count.next();
            latch.wait();
            txn.put("x", 1)
        })?;
        let mut futures = Vec::new();
        for (key, count) in [("x", runs[2].clone()), ("y", runs[3].clone())] {
            let latch = readers_have_read.clone();
            futures.push(txn.fork(move |txn| {
                count.next();
                read(txn, key).inspect(|_| latch.open())
            })?);
        }
        Ok((txn.join(&futures[0])?, txn.join(&futures[1])?))
    };
    let committed = store.transact_with(&strong(), body).unwrap();
    assert_eq!((committed.value, committed.stats.reruns), ((1, 0), 1));
    assert_eq!(runs.map(|runs| runs.count()), [1, 1, 2, 1]);
}

#[test]
fn a_replay_reuses_the_finished_futures_on_both_sides_of_the_stale_read() {
    let (store, later_is_ready) = (store_with(3, &[]), Latch::new());
    let (top, writer, later) = (Runs::default(), Runs::default(), Runs::default());
    let body = |txn: &mut Txn<i64>| {
        top.next();
        let (count, latch) = (writer.clone(), later_is_ready.clone());
        let started = Latch::new();
        let has_started = started.clone();
        txn.fork(move |txn| {
            count.next();
            has_started.open();
            latch.wait();
            txn.put("x", 1)
        })?;
        if top.count() == 1 {
            started.wait();
        }
        let x = read(txn, "x")?;
        let count = later.clone();
        let future = txn.fork_keyed((), move |txn| {
            count.next();
            add(txn, "y", 1)
        })?;
        while !txn.is_ready(&future)? {}
        later_is_ready.open();
        Ok(x)
    };
    assert_eq!(store.transact_with(&strong(), body).unwrap().value, 1);
    assert_eq!([top, writer, later].map(|runs| runs.count()), [2, 1, 1]);
    assert_eq!(store.get("y"), Some(1));
}

#[test]
fn a_closure_that_captured_a_stale_read_is_not_reused() {
    let (store, is_ready) = (store_with(3, &[]), Latch::new());
    let body = |txn: &mut Txn<i64>| {
        let latch = is_ready.clone();
        txn.fork(move |txn| {
            latch.wait();
            txn.put("x", 7)
        })?;
        let x = read(txn, "x")?;
        let latch = is_ready.clone();
        txn.fork(move |txn| txn.put("copy", x).inspect(|()| latch.open())).map(drop)
    };
    store.transact_with(&strong(), body).unwrap();
    assert_eq!(store.get("copy"), Some(7));
}

/// Runs `misbehave` on a stale read of `flag`, in a future and in the continuation.
fn stale_speculation(misbehave: fn(&mut Txn<i64>) -> Result<()>) {
    for in_future in [false, true] {
        let (store, has_read, stale_runs) = (store_with(2, &[]), Latch::new(), Runs::default());
        let (latch, count) = (has_read.clone(), stale_runs.clone());
        let speculate = move |txn: &mut Txn<i64>| {
            if read(txn, "flag")? == 0 {
                count.next();
                latch.open();
                misbehave(txn)?;
            }
            txn.put("done", 1)
        };
        let body = |txn: &mut Txn<i64>| {
            let latch = has_read.clone();
            txn.fork(move |txn| {
                latch.wait();
                txn.put("flag", 1)
            })?;
            if in_future {
                txn.fork(speculate.clone()).and_then(|future| txn.join(&future))
            } else {
                speculate(txn)
            }
        };
        store.transact_with(&strong(), body).unwrap();
        assert_eq!(stale_runs.count(), 1);
        assert_eq!(contents(&store).into_keys().collect::<Vec<_>>(), ["done", "flag"]);
    }
}

#[test]
fn an_error_in_stale_speculation_is_discarded() {
    stale_speculation(|txn| txn.put("wrong", 1).and(Err(Error::abort("stale"))));
}

#[test]
fn a_panic_in_stale_speculation_is_discarded() {
    stale_speculation(|_| std::panic::resume_unwind(Box::new("stale")));
}

fn spin(txn: &mut Txn<i64>) -> Result<()> {
    loop {
        txn.poll()?;
    }
}

#[test]
fn an_endless_loop_in_stale_speculation_is_stopped() {
    stale_speculation(spin);
}

#[test]
fn an_endless_future_forked_by_stale_speculation_is_stopped() {
    stale_speculation(|txn| txn.fork(spin).and_then(|future| txn.join(&future)));
}

#[test]
fn stale_speculation_that_forks_for_ever_is_stopped() {
    stale_speculation(|txn| {
        loop {
            txn.fork(|_| Ok(()))?;
        }
    });
}

#[test]
fn a_loop_that_waits_for_an_unstarted_future_ends_though_no_worker_is_free() {
    let store = store_with(2, &[]);
    let release = occupy_workers(&store);
    let body = |txn: &mut Txn<i64>| {
        txn.fork(|txn| txn.put("flag", 1))?;
        while read(txn, "flag")? == 0 {}
        let future = txn.fork(|_| Ok(()))?;
        while !txn.is_ready(&future)? {}
        Ok(())
    };
    store.transact_with(&strong(), body).unwrap();
    release.open();
}

#[test]
fn code_that_reads_every_future_at_once_is_replayed_a_bounded_number_of_times() {
    let (store, runs) = (store_with(2, &[]), Runs::default());
    let body = |txn: &mut Txn<i64>| {
        runs.next();
        (1..=500).try_fold(0, |sum, _| {
            txn.fork(|txn| add(txn, "x", 1)).and_then(|_| Ok(sum + read(txn, "x")?))
        })
    };
    assert_eq!(store.transact_with(&strong(), body).unwrap().value, 500 * 501 / 2);
    assert!(runs.count() <= 3, "{} runs", runs.count());
}

#[test]
fn futures_on_one_key_end_with_the_sequential_values() {
    for workers in [1, 2, 8] {
        let body = |txn: &mut Txn<i64>| {
            let futures =
                (0..5000).map(|_| txn.fork(|txn| add(txn, "x", 1))).collect::<Result<Vec<_>>>()?;
            futures.iter().map(|future| txn.join(future)).collect::<Result<Vec<_>>>()
        };
        let committed = store_with(workers, &[]).transact_with(&strong(), body).unwrap();
        assert_eq!(committed.value, (1..=5000).collect::<Vec<_>>());
        assert!(workers > 1 || committed.stats.reruns == 0);
    }
}

#[test]
fn a_failed_future_is_undone_and_raises_where_it_is_joined() {
    let store = store_with(2, &[]);
    let failing = |txn: &mut Txn<i64>| txn.put("undone", 1).and(Err::<(), _>(Error::abort("no")));
    let caught = |txn: &mut Txn<i64>| {
        let future = txn.fork(failing)?;
        assert_eq!(txn.nested(|txn| txn.join(&future))?.unwrap_err().to_string(), "no");
        txn.put("kept", 1)
    };
    store.transact(caught).unwrap();

    let unjoined = store
        .transact(|txn| txn.fork(move |txn| txn.fork(failing).map(drop)).and(txn.put("lost", 1)));
    assert_eq!(unjoined.unwrap_err().to_string(), "no");
    assert_eq!(contents(&store).into_keys().collect::<Vec<_>>(), ["kept"]);
}

#[test]
fn a_future_that_joins_an_earlier_one_is_not_run_twice() {
    let (store, second_has_started) = (store_with(3, &[]), Latch::new());
    let body = |txn: &mut Txn<i64>| {
        let latch = second_has_started.clone();
        let first = txn.fork(move |txn| {
            latch.wait();
            add(txn, "x", 1)
        })?;
        let latch = second_has_started.clone();
        let second = txn.fork(move |txn| {
            read(txn, "other")?;
            latch.open();
            Ok(txn.join(&first)? + read(txn, "x")?)
        })?;
        txn.join(&second)
    };
    let committed = store.transact_with(&strong(), body).unwrap();
    assert_eq!((committed.value, committed.stats.reruns), (2, 0));
}

#[test]
fn a_future_from_a_failed_nested_transaction_or_another_transaction_cannot_be_joined() {
    let store = store_with(2, &[]);
    let foreign = store.transact(|txn| txn.fork(|_| Ok(()))).unwrap();
    assert!(matches!(store.transact(|txn| txn.join(&foreign)), Err(Error::Undone)));

    let leaks = |txn: &mut Txn<i64>| {
        let mut leaked = None;
        let failed = txn.nested(|txn| {
            leaked = Some(txn.fork(|txn| txn.put("x", 1))?);
            Err::<(), _>(Error::abort("no"))
        })?;
        assert!(failed.is_err());
        txn.join(&leaked.unwrap())
    };
    assert!(matches!(store.transact(leaks), Err(Error::Undone)));
}

#[test]
fn an_open_transaction_is_never_stale() {
    let store = store_with(2, &[]);
    let release = occupy_workers(&store);
    let (mut txn, mut leaked) = (store.begin(&strong()), None::<Future<()>>);
    let failed = txn.nested(|txn| {
        let parent = txn.fork(|txn| txn.fork(|_| Err::<(), _>(Error::abort("inner"))))?;
        let inner = txn.join(&parent)?;
        leaked = Some(inner.clone());
        // This join comes before the one below, but nobody has run it by then.
        txn.fork(move |txn| Ok(txn.join(&inner).is_ok()))?;
        Result::<()>::Err(Error::abort("outer"))
    });
    assert!(failed.unwrap().is_err());
    assert!(txn.join(&leaked.unwrap()).is_err());
    release.open();
    txn.commit().unwrap();
}
