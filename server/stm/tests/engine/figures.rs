//! The histories drawn in Zeng et al., "Investigating the Semantics of Futures in Transactional Memory
//! Systems", each with its interleaving forced.

use tinedb_stm::{Future, Options, Result, Txn};

use crate::rig::{Latch, Runs, add, eventually, read, set, store_with, strong, weak};

/// A future and its continuation both increment x, and neither increment is lost.
#[test]
fn figure_1a_a_future_is_atomic_against_its_continuation() {
    for options in [strong(), weak()] {
        let (store, both_have_read) = (store_with(2, &[]), Latch::counting(2));
        let increment = move |txn: &mut Txn<i64>| {
            let x = read(txn, "x")?;
            both_have_read.meet();
            txn.put("x", x + 1)
        };
        let body = |txn: &mut Txn<i64>| {
            txn.put("x", 1)?;
            let future = txn.fork(increment.clone())?;
            increment(txn)?;
            txn.join(&future)?;
            let x = read(txn, "x")?;
            txn.put("y", x)
        };
        store.transact_with(&options, body).unwrap();
        assert_eq!((store.get("x"), store.get("y")), (Some(3), Some(3)));
    }
}

/// The inner future escapes from the outer one. Its continuation is the outer's write of x and the top
/// level's write of y, and it sees both or neither.
#[test]
fn figure_1b_an_escaping_future_sees_all_of_its_continuation_or_none() {
    let history = |options: Options, outer_reads_z: bool| {
        let body = |txn: &mut Txn<i64>| {
            let outer = txn.fork(move |txn| {
                let inner = txn.fork(|txn| {
                    txn.put("z", 1)?;
                    Ok((read(txn, "x")?, read(txn, "y")?))
                })?;
                if outer_reads_z {
                    read(txn, "z")?;
                }
                txn.put("x", 1).map(|()| inner)
            })?;
            let inner = txn.join(&outer)?;
            txn.put("y", 1)?;
            txn.join(&inner)
        };
        store_with(3, &[]).transact_with(&options, body).unwrap().value
    };
    assert_eq!(history(strong(), false), (0, 0));
    assert_eq!(history(strong(), true), (0, 0));
    assert_eq!(history(weak(), false), (0, 0));
    assert_eq!(history(weak(), true), (1, 1));
}

/// A future outlives its transaction, and takes effect inside the one that joins it.
#[test]
fn figure_1c_a_future_escapes_to_a_later_transaction() {
    let store = store_with(2, &[("y", 1)]);
    let future = |txn: &mut Txn<i64>| {
        let y = read(txn, "y")?;
        txn.put("z", y).map(|()| y)
    };
    let prepared = store.prepare(&weak(), future).unwrap();
    assert_eq!(store.get("z"), None, "it has no effect until it is joined");

    let mut sees_no_change = store.begin(&weak());
    assert_eq!(sees_no_change.adopt(&prepared).unwrap(), Some(1));
    assert_eq!(sees_no_change.get("z").unwrap(), Some(1));
    drop(sees_no_change);

    set(&store, &[("y", 2)]);
    let joined = store.transact(|txn| txn.adopt(&prepared)?.map_or_else(|| future(txn), Ok));
    assert_eq!((joined.unwrap(), store.get("z")), (2, Some(2)));
}

/// A future that nobody joins is joined by the commit, which has to wait for it.
#[test]
fn figure_1d_the_commit_joins_what_is_left() {
    for options in [strong(), weak()] {
        let (store, continuation_ended) = (store_with(2, &[("y", 1)]), Latch::new());
        let body = |txn: &mut Txn<i64>| {
            let latch = continuation_ended.clone();
            txn.fork(move |txn| {
                latch.wait();
                add(txn, "z", 1)
            })?;
            txn.put("x", 1)?;
            read(txn, "y")?;
            continuation_ended.open();
            Ok(())
        };
        store.transact_with(&options, body).unwrap();
        assert_eq!((store.get("x"), store.get("z")), (Some(1), Some(1)));
    }
}

/// The continuation misses the future's write. Strong ordering runs it again; weak ordering need not.
#[test]
fn figure_2_only_strong_ordering_rolls_back_the_continuation() {
    let history = |options: Options| {
        let (runs, continuation_has_read) = (Runs::default(), Latch::new());
        let body = |txn: &mut Txn<i64>| {
            runs.next();
            let latch = continuation_has_read.clone();
            let future = txn.fork(move |txn| {
                latch.wait();
                txn.put("x", 1)
            })?;
            let x = read(txn, "x")?;
            continuation_has_read.open();
            txn.join(&future).map(|()| x)
        };
        let committed = store_with(2, &[]).transact_with(&options, body).unwrap();
        (committed.value, runs.count(), committed.stats.reruns)
    };
    assert_eq!(history(strong()), (1, 2, 0));
    assert_eq!(history(weak()), (0, 1, 0));
}

/// Eight tasks, three at a time. The first ends only once the other seven have been joined.
#[test]
fn figure_3_a_straggler_holds_up_no_other_future() {
    for options in [weak(), strong()] {
        let (store, others_joined) = (store_with(4, &[]), Latch::counting(7));
        let body = |txn: &mut Txn<i64>| {
            let started = Latch::new();
            let fork = |txn: &mut Txn<i64>, task: i64| -> Result<Future<i64>> {
                let (started, others_joined) = (started.clone(), others_joined.clone());
                txn.fork(move |txn| {
                    if task == 0 {
                        started.open();
                        others_joined.wait();
                    }
                    txn.put(format!("task:{task}"), 1).map(|()| task)
                })
            };
            let mut futures = vec![fork(txn, 0)?];
            started.wait();
            futures.extend([fork(txn, 1)?, fork(txn, 2)?]);
            let mut order = Vec::new();
            while let Some((_, task)) = txn.join_any(&futures)? {
                order.push(task?);
                others_joined.open();
                if futures.len() < 8 {
                    futures.push(fork(txn, futures.len() as i64)?);
                }
            }
            Ok(order)
        };
        let committed = store.transact_with(&options, body).unwrap();
        assert_eq!((committed.value.len(), committed.value[7]), (8, 0));
        assert_eq!(committed.stats.reruns, 0);
        eventually("all eight keys are counted", || store.metrics().keys == 8);
    }
}

/// The continuations overlap in the write of y. Each future sees both writes of its own, or neither.
#[test]
fn figure_4_overlapping_continuations_are_each_atomic() {
    let history = |options: Options, continuation_reads: &'static [&'static str]| {
        let body = |txn: &mut Txn<i64>| {
            let reader = |own: &'static str, keys: [&'static str; 2]| {
                move |txn: &mut Txn<i64>| {
                    txn.put(own, 1)?;
                    Ok([read(txn, keys[0])?, read(txn, keys[1])?])
                }
            };
            let first = txn.fork(reader("first", ["x", "y"]))?;
            txn.put("x", 1)?;
            let second = txn.fork(reader("second", ["y", "z"]))?;
            txn.put("y", 1)?;
            continuation_reads.iter().try_for_each(|key| read(txn, key).map(drop))?;
            let first = txn.join(&first)?;
            txn.put("z", 1)?;
            Ok([first, txn.join(&second)?])
        };
        store_with(3, &[]).transact_with(&options, body).unwrap().value
    };
    assert_eq!(history(strong(), &["first", "second"]), [[0, 0], [0, 0]]);
    assert_eq!(history(weak(), &[]), [[0, 0], [0, 0]]);
    assert_eq!(history(weak(), &["first"]), [[1, 1], [0, 0]]);
    assert_eq!(history(weak(), &["second"]), [[0, 0], [1, 1]]);
    assert_eq!(history(weak(), &["first", "second"]), [[1, 1], [1, 1]]);
}
