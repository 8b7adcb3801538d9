//! Weak ordering chooses the fork or the join, whichever saves a rerun.

use tinedb_stm::{Error, Options, Result, Stats, Txn};

use crate::rig::{Gauge, Latch, Runs, add, occupy_workers, read, set, store_with, strong, weak};

/// Returns the result and the statistics, having checked that the top level ran once.
fn run_once<T>(options: Options, mut body: impl FnMut(&mut Txn<i64>) -> Result<T>) -> (T, Stats) {
    let runs = Runs::default();
    let committed = store_with(4, &[]).transact_with(&options, |txn| {
        runs.next();
        body(txn)
    });
    assert_eq!(runs.count(), 1, "the continuation was rolled back");
    committed.map(|committed| (committed.value, committed.stats)).unwrap()
}

#[test]
fn the_fork_is_chosen_when_the_continuation_overwrites_what_the_future_read() {
    let (seen, stats) = run_once(weak(), |txn| {
        let future =
            txn.fork(|txn| read(txn, "x").and_then(|x| txn.put("y", x + 1).map(|()| x)))?;
        txn.put("x", 5)?;
        Ok((txn.join(&future)?, read(txn, "y")?))
    });
    assert_eq!((seen, stats.reruns), ((0, 1), 0));
}

#[test]
fn the_join_is_chosen_when_the_continuation_read_what_the_future_writes() {
    let (seen, stats) = run_once(weak(), |txn| {
        let future = txn.fork(|txn| add(txn, "x", 1))?;
        let before = read(txn, "x")?;
        txn.join(&future)?;
        txn.join(&future)?;
        Ok((before, read(txn, "x")?))
    });
    assert_eq!((seen, stats.reruns), ((0, 1), 0));
}

#[test]
fn the_future_runs_again_at_the_join_when_neither_place_fits() {
    let (seen, stats) = run_once(weak(), |txn| {
        let future = txn.fork(|txn| add(txn, "x", 1))?;
        Ok((add(txn, "x", 10)?, txn.join(&future)?))
    });
    assert_eq!((seen, stats.reruns), ((10, 11), 1));
}

#[test]
fn a_read_of_the_continuations_own_write_does_not_rule_out_the_fork() {
    let (seen, _) = run_once(weak(), |txn| {
        let future = txn.fork(|txn| txn.put("x", 1))?;
        txn.put("x", 2)?;
        txn.fork(|_| Ok(()))?;
        read(txn, "x")?;
        txn.join(&future)?;
        read(txn, "x")
    });
    assert_eq!(seen, 2);
}

#[test]
fn a_later_future_is_joined_while_an_earlier_one_still_runs() {
    let (started, second_is_joined) = (Latch::new(), Latch::new());
    let (seen, _) = run_once(weak(), |txn| {
        let (has_started, latch) = (started.clone(), second_is_joined.clone());
        let first = txn.fork(move |txn| {
            has_started.open();
            latch.wait();
            add(txn, "x", 1)
        })?;
        started.wait();
        let second = txn.fork(|txn| add(txn, "x", 10))?;
        let second = txn.join(&second)?;
        assert!(!txn.is_ready(&first)?);
        second_is_joined.open();
        Ok((txn.join(&first)?, second))
    });
    assert_eq!(seen, (11, 10));
}

#[test]
fn a_future_that_is_passed_on_takes_effect_once_whoever_joins_it() {
    let (seen, _) = run_once(weak(), |txn| {
        let shared = txn.fork(|txn| add(txn, "x", 1))?;
        let before = read(txn, "x")?;
        let mut joiners = Vec::new();
        for _ in 0..3 {
            let shared = shared.clone();
            joiners.push(txn.fork(move |txn| txn.join(&shared))?);
        }
        let results = joiners.iter().map(|joiner| txn.join(joiner)).collect::<Result<Vec<_>>>()?;
        Ok((before, results, txn.join(&shared)?, read(txn, "x")?))
    });
    assert_eq!(seen, (0, vec![1, 1, 1], 1, 1));
}

#[test]
fn join_any_gives_each_future_once() {
    for options in [weak(), strong()] {
        let (mut indexes, _) = run_once(options, |txn| {
            let futures = (0..20).map(|n| txn.fork(move |_| Ok(n))).collect::<Result<Vec<_>>>()?;
            let mut indexes = vec![txn.join(&futures[3])?];
            while let Some((index, result)) = txn.join_any(&futures)? {
                assert_eq!(index, result?);
                indexes.push(index);
            }
            Ok(indexes)
        });
        indexes.sort_unstable();
        assert_eq!(indexes, (0..20).collect::<Vec<_>>());
    }
}

#[test]
fn what_a_failed_nested_transaction_read_still_counts() {
    for options in [weak(), strong()] {
        let store = store_with(2, &[("x", 0)]);
        let mut txn = store.begin(&options);
        let failed = txn.nested(|txn| {
            let future = txn.fork(|txn| read(txn, "x"))?;
            if txn.join(&future)? == 0 { Err(Error::abort("x is empty")) } else { Ok(()) }
        });
        txn.put("x was empty", i64::from(failed.unwrap().is_err())).unwrap();
        set(&store, &[("x", 1)]);
        assert!(matches!(txn.commit(), Err(Error::Conflict)));
    }
}

/// Joined from its end, and with no helper, the chain would nest all its runs on one stack, and each
/// link would carry the writes of all before it.
#[test]
fn a_long_chain_of_futures_that_join_each_other_stays_shallow() {
    const LINKS: i64 = 3000;
    let (store, joins) = (store_with(2, &[]), Gauge::default());
    let release = occupy_workers(&store);
    let body = |txn: &mut Txn<i64>| {
        let mut last = txn.fork(|_| Ok(0))?;
        for link in 0..LINKS {
            let (previous, joins) = (last, joins.clone());
            last = txn.fork(move |txn| {
                let count = joins.during(|| txn.join(&previous));
                txn.put(format!("link:{link}"), 1).and(count.map(|count| count + 1))
            })?;
        }
        txn.join(&last)
    };
    assert_eq!(store.transact_with(&weak(), body).unwrap().value, LINKS);
    release.open();
    assert_eq!(store.metrics().keys, LINKS as u64);
    assert!(joins.peak() <= 100, "the runs nested {} deep", joins.peak());
}

/// Forks a write in a `try` that fails unless x is 1, and joins it from a later future.
fn join_from_a_try(x: i64, x_after_rival: i64) -> (bool, Option<i64>) {
    let (store, runs) = (store_with(2, &[("x", x)]), Runs::default());
    let body = |txn: &mut Txn<i64>| {
        let mut handle = None;
        let _ = txn.nested(|txn| {
            handle = Some(txn.fork_keyed((), |txn| txn.put("tried", 1))?);
            if read(txn, "x")? == 1 { Ok(()) } else { Err(Error::abort("no")) }
        })?;
        let tried = handle.unwrap();
        let joiner = txn.fork_keyed(tried.clone(), move |txn| Ok(txn.join(&tried).is_ok()))?;
        let joined = txn.join(&joiner)?;
        if runs.next() == 1 {
            set(&store, &[("x", x_after_rival)]);
        }
        txn.put("y", 1).map(|()| joined)
    };
    (store.transact_with(&weak(), body).unwrap().value, store.get("tried"))
}

#[test]
fn a_repair_commits_no_future_of_a_try_that_now_fails() {
    assert_eq!(join_from_a_try(1, 2), (false, None));
}

#[test]
fn a_repair_finds_the_future_of_a_try_that_now_succeeds() {
    assert_eq!(join_from_a_try(2, 1), (true, Some(1)));
}

#[test]
fn a_weak_future_that_polls_its_sibling_ends_while_every_worker_is_busy() {
    let store = store_with(2, &[]);
    let release = occupy_workers(&store);
    let body = |txn: &mut Txn<i64>| {
        let first = txn.fork(|_| Ok(1))?;
        let second = txn.fork(move |txn| {
            while !txn.is_ready(&first)? {}
            txn.join(&first)
        })?;
        txn.join(&second)
    };
    let result = store.transact_with(&weak(), body);
    release.open();
    assert_eq!(result.unwrap().value, 1);
}
