//! Transactions of many thousand keys, at the engine's real thresholds.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread::scope;
use std::time::{Duration, Instant};

use tinedb_stm::{Error, Options, Range, Result, Store, Txn};

use crate::rig::{add, contents, eventually, for_seeds, read, scan, strong, weak};

const ACCOUNTS: i64 = 12_000;

fn account(number: i64) -> String {
    format!("acct:{number:06}")
}

fn bank() -> Store<i64> {
    let store = Store::with_workers(3);
    store.transact(|txn| (0..ACCOUNTS).try_for_each(|n| txn.put(account(n), 100))).unwrap();
    store
}

/// What a pass over the accounts does to one: its balance afterwards, and another key that it writes.
fn step(kind: u8, number: i64, balance: i64) -> (Option<i64>, Option<(String, i64)>) {
    match kind {
        0 => (Some(balance + 1), None),
        1 => ((number % 3 != 0).then_some(balance), None),
        2 => (Some(balance * 2), Some((format!("log:{number:06}"), balance))),
        3 => (Some(balance), Some((format!("index:{:06}", number * 7919 % ACCOUNTS), number))),
        _ => (Some(balance - 1), Some((format!("last:{}", number % 5), number))),
    }
}

fn pass(txn: &mut Txn<i64>, part: &Range, kind: &u8) -> Result<()> {
    let mut cursor = txn.scan(part.clone());
    while let Some((key, balance)) = cursor.next(txn)? {
        let (balance, other) = step(*kind, key.to_str().unwrap()[5..].parse().unwrap(), balance);
        match balance {
            Some(balance) => txn.put(key, balance)?,
            None => txn.delete(key)?,
        }
        other.into_iter().try_for_each(|(key, value)| txn.put(key, value))?;
    }
    Ok(())
}

fn pass_in_order(map: &mut BTreeMap<String, i64>, kind: u8, reverse: bool) {
    for index in 0..ACCOUNTS {
        let number = if reverse { ACCOUNTS - 1 - index } else { index };
        let Some(balance) = map.remove(&account(number)) else { continue };
        let (balance, other) = step(kind, number, balance);
        map.extend(balance.map(|balance| (account(number), balance)).into_iter().chain(other));
    }
}

#[test]
fn passes_that_update_delete_and_insert_give_the_sequential_result() {
    for_seeds(6, |seed| {
        let (store, random) = (bank(), &mut fastrand::Rng::with_seed(seed));
        let passes: Vec<_> = (0..6).map(|_| (random.u8(..5), random.bool())).collect();
        let mut expected = contents(&store);
        passes.iter().for_each(|&(kind, reverse)| pass_in_order(&mut expected, kind, reverse));
        let body = |txn: &mut Txn<i64>| {
            for &(kind, reverse) in &passes {
                txn.map_range(&Range::prefix("acct:").reverse(reverse), kind, pass)?;
            }
            for (key, value) in expected.iter().step_by(3) {
                assert_eq!(txn.get(key)?, Some(*value), "{key}");
            }
            scan(txn, Range::all())
        };
        let options = if seed % 2 == 0 { strong() } else { weak() };
        let seen = store.transact_with(&options, body).unwrap().value;
        assert!(
            BTreeMap::from_iter(seen) == expected && contents(&store) == expected,
            "{passes:?}"
        );
        assert_eq!(store.metrics().keys, expected.len() as u64);
    });
}

#[test]
fn long_writers_beside_transfers_lose_nothing_and_are_seen_whole() {
    const JOBS: i64 = 6;
    let (store, is_over) = (bank(), AtomicBool::new(false));
    let transfer = |txn: &mut Txn<i64>, from, to| {
        for (number, amount) in [(from, -7), (to, 7)] {
            let moved = add(txn, &format!("moved:{number}"), amount)?;
            assert_eq!(add(txn, &account(number), amount)?, 100 + read(txn, "jobs")? + moved);
        }
        Ok(())
    };
    scope(|threads| {
        for _ in 0..2 {
            threads.spawn(|| {
                while !is_over.load(SeqCst) {
                    let [from, to] = [(); 2].map(|()| fastrand::i64(0..ACCOUNTS));
                    store.transact(|txn| transfer(txn, from, to)).unwrap();
                    std::thread::yield_now();
                }
            });
        }
        let writers = [strong(), weak()].map(|options| {
            let job = |txn: &mut Txn<i64>| {
                txn.map_range(&Range::prefix("acct:"), 0, pass)?;
                add(txn, "jobs", 1)
            };
            let store = &store;
            threads.spawn(move || {
                (0..JOBS / 2).for_each(|_| _ = store.transact_with(&options, job).unwrap())
            })
        });
        let outcomes = writers.map(|writer| writer.join());
        is_over.store(true, SeqCst);
        outcomes.into_iter().for_each(|outcome| outcome.unwrap());
    });
    let keys = contents(&store);
    for number in 0..ACCOUNTS {
        let moved = keys.get(&format!("moved:{number}")).unwrap_or(&0);
        assert_eq!(keys[&account(number)], 100 + JOBS + moved);
    }
    assert_eq!(store.metrics().large_commits, 1 + JOBS as u64);
}

#[test]
fn a_rival_makes_only_its_own_part_run_again_and_cannot_win_for_ever() {
    let (store, mut rivals) = (bank(), 0);
    let body = |txn: &mut Txn<i64>| {
        let rival =
            store.transact_with(&Options::new().no_wait(true), |txn| add(txn, &account(5), 10));
        assert!(matches!(rival, Ok(_) | Err(Error::WouldWait)));
        rivals += i64::from(rival.is_ok());
        txn.map_range(&Range::prefix("acct:"), 0, pass)
    };
    let stats = store.transact_with(&strong(), body).unwrap().stats;
    assert_eq!((stats.attempts, stats.reruns), (3, rivals as u64));
    assert_eq!(
        (store.get(account(5)), store.get(account(6))),
        (Some(101 + 10 * rivals), Some(101))
    );
}

#[test]
fn scattered_writes_are_read_back_before_and_after_they_are_indexed() {
    const PARTS: i64 = 12;
    let key = |number: i64| account(number * 7919 % ACCOUNTS);
    for options in [strong(), weak()] {
        let body = |txn: &mut Txn<i64>| {
            for pass in 1..=2 {
                let write_part = move |txn: &mut Txn<i64>, part: i64| {
                    let mut numbers = part * ACCOUNTS / PARTS..(part + 1) * ACCOUNTS / PARTS;
                    numbers.try_for_each(|number| txn.put(key(number), pass * ACCOUNTS + number))
                };
                let forks = (0..PARTS).map(|part| txn.fork(move |txn| write_part(txn, part)));
                for future in forks.collect::<Result<Vec<_>>>()? {
                    txn.join(&future)?;
                }
            }
            // The first reads search the stretches, which soon pays for their index.
            for number in (0..ACCOUNTS).rev() {
                assert_eq!(txn.get(key(number))?, Some(2 * ACCOUNTS + number));
            }
            Ok(())
        };
        Store::with_workers(3).transact_with(&options, body).unwrap();
    }
}

/// Once it is armed, the next thread to pass it meets the test twice.
struct Gate {
    is_armed: AtomicBool,
    meetings: Barrier,
}

/// A number, and a gate that each copy has to pass.
struct Gated(i64, Option<Arc<Gate>>);

impl Clone for Gated {
    fn clone(&self) -> Self {
        if let Some(gate) = self.1.as_ref().filter(|gate| gate.is_armed.swap(false, SeqCst)) {
            gate.meetings.wait();
            gate.meetings.wait();
        }
        Self(self.0, self.1.clone())
    }
}

impl PartialEq for Gated {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

#[test]
fn an_add_with_a_time_limit_commits_while_a_large_commit_stands_still() {
    let store = Store::with_workers(1);
    let gate = Arc::new(Gate { is_armed: AtomicBool::new(false), meetings: Barrier::new(2) });
    // It stops at its first key, once it has its version.
    let large = |txn: &mut Txn<Gated>| {
        txn.put(account(0), Gated(100, Some(Arc::clone(&gate))))?;
        (1..ACCOUNTS).try_for_each(|number| txn.put(account(number), Gated(100, None)))?;
        let gate = Arc::clone(&gate);
        txn.put_at_commit("ordered", move |_, _| {
            gate.is_armed.store(true, SeqCst);
            Gated(0, None)
        })
    };
    let add_one = |key: &String| {
        let options = Options::new().deadline(Instant::now() + Duration::from_secs(30));
        let add = |txn: &mut Txn<Gated>| {
            let sum = txn.get(key)?.map_or(0, |found| found.0) + 1;
            txn.put(key, Gated(sum, None)).map(|()| sum)
        };
        store.transact_with(&options, add).map(|done| done.value).ok()
    };
    // Next to the key at which it stands, far beyond it, and outside it.
    let keys = [account(1), account(ACCOUNTS - 1), "other".into()];
    let (sums, written_back) = scope(|threads| {
        threads.spawn(|| store.transact(large).unwrap());
        gate.meetings.wait();
        let meanwhile = (keys.each_ref().map(add_one), store.metrics().keys);
        gate.meetings.wait();
        meanwhile
    });
    assert_eq!(sums, [Some(101), Some(101), Some(1)]);
    assert!(written_back < 10, "the adds wrote back {written_back} keys");
    assert_eq!(keys.map(|key| store.get(key).map(|found| found.0)), sums);
}

#[test]
fn the_collector_removes_scattered_keys_while_new_ones_keep_coming() {
    let (store, is_over) = (bank(), AtomicBool::new(false));
    scope(|threads| {
        threads.spawn(|| {
            for number in (0..).take_while(|_| !is_over.load(SeqCst)) {
                store.transact(|txn| txn.put(format!("new:{number}"), 0)).unwrap();
            }
        });
        let delete =
            |txn: &mut Txn<i64>| (0..ACCOUNTS).step_by(9).try_for_each(|n| txn.delete(account(n)));
        store.transact(delete).unwrap();
        (0..3).for_each(|_| store.collect());
        is_over.store(true, SeqCst);
    });
}

#[test]
fn an_idle_store_keeps_no_copy_of_a_large_commit() {
    let (store, value) = (Store::with_workers(2), Arc::new(()));
    store.transact(|txn| (0..5000).try_for_each(|n| txn.put(account(n), value.clone()))).unwrap();
    eventually("each key holds the value once", || Arc::strong_count(&value) == 1 + 5000);
}

/// Counts its copies, which is a measure of work that does not depend on the machine.
struct Counted(Arc<AtomicUsize>);

impl Clone for Counted {
    fn clone(&self) -> Self {
        self.0.fetch_add(1, SeqCst);
        Self(self.0.clone())
    }
}

impl PartialEq for Counted {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Runs `step` once for each of the keys of a store, and checks that ten times the keys take about ten
/// times the copies.
#[track_caller]
fn assert_linear(step: impl Fn(&mut Txn<Counted>, i64, &Counted) -> Result<()>) {
    let copies = |keys| {
        let (store, value) = (Store::with_workers(2), Counted(Arc::default()));
        store
            .transact(|txn| (0..keys).try_for_each(|n| txn.put(account(n), value.clone())))
            .unwrap();
        store.transact(|txn| (0..keys).try_for_each(|n| step(txn, n, &value))).unwrap();
        value.0.load(SeqCst)
    };
    let (few, many) = (copies(300), copies(3000));
    assert!(many < 15 * few, "{few} copies became {many}");
}

fn take_first(txn: &mut Txn<Counted>, reverse: bool) -> Result<()> {
    let (key, _) =
        txn.scan(Range::prefix("acct:").reverse(reverse)).next(txn)?.expect("a key is left");
    txn.delete(key)
}

#[test]
fn emptying_a_range_from_one_end_is_linear() {
    assert_linear(|txn, _, _| take_first(txn, false));
    assert_linear(|txn, _, _| take_first(txn, true));
    assert_linear(|txn, _, _| txn.nested(|txn| take_first(txn, false))?);
    assert_linear(|txn, number, value| {
        take_first(txn, false)?;
        let failed = txn
            .nested(|txn| txn.put("acct:", value.clone()).and(Err::<(), _>(Error::abort("no"))))?;
        assert!(failed.is_err());
        let value = value.clone();
        txn.fork(move |txn| txn.put(format!("done:{number}"), value.clone())).map(drop)
    });
    assert_linear(|txn, number, value| {
        txn.put(format!("acct:!{number}"), value.clone())?;
        take_first(txn, false).and_then(|()| take_first(txn, false))
    });
}

#[test]
fn emptying_a_hundred_ranges_in_turn_is_linear() {
    let copies = |length: i64| {
        let (store, value) = (Store::with_workers(1), Counted(Arc::default()));
        let mut places = (0..length).flat_map(|place| (0..100).map(move |queue| (queue, place)));
        store.restore(
            places.clone().map(|(queue, n)| (format!("{queue}:{n:03}"), Some(value.clone()))),
        );
        let take = |txn: &mut Txn<Counted>, queue| {
            let (key, _) = txn.scan(Range::prefix(format!("{queue}:"))).next(txn)?.unwrap();
            txn.delete(key)
        };
        store.transact(|txn| places.try_for_each(|(queue, _)| take(txn, queue))).unwrap();
        value.0.load(SeqCst)
    };
    let (few, many) = (copies(20), copies(200));
    assert!(many < 15 * few, "{few} copies became {many}");
}

/// Preparing keeps the values of each span that was read, as validating looks at their boxes.
#[test]
fn the_growing_spans_of_such_a_loop_count_once() {
    let (store, value) = (Store::with_workers(1), Counted(Arc::default()));
    store.restore((0..1000).map(|n| (account(n), Some(value.clone()))));
    let body = |txn: &mut Txn<Counted>| {
        (0..1000).try_for_each(|_| txn.nested(|txn| take_first(txn, false))?)
    };
    let _prepared = store.prepare(&strong(), body).unwrap();
    assert!(Arc::strong_count(&value.0) < 5 * 1000);
}

#[test]
fn splitting_after_each_put_is_linear() {
    assert_linear(|txn, number, value| {
        txn.put(format!("acct:{}", number * 7919 % 10_007), value.clone())?;
        txn.split(&Range::prefix("acct:"), 4).map(drop)
    });
}
