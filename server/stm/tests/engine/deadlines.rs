//! The index of deadlines. Here a positive value is its own deadline.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use tinedb_stm::{Error, Options, Store};

use crate::rig::{contents, set};

fn store() -> (Store<i64>, Arc<AtomicUsize>) {
    let (store, alarms) = (Store::with_workers(2), Arc::<AtomicUsize>::default());
    let rung = Arc::clone(&alarms);
    let deadline_of = |value: &i64| u64::try_from(*value).ok();
    store.track_deadlines(deadline_of, move || _ = rung.fetch_add(1, SeqCst));
    (store, alarms)
}

fn due(store: &Store<i64>, now: u64) -> Vec<(i64, String)> {
    let keys = store.due_keys(now, None, usize::MAX).into_iter();
    keys.map(|(deadline, key)| (deadline as i64, key.to_str().unwrap().to_owned())).collect()
}

#[test]
fn the_index_matches_the_store_after_racing_commits_of_every_size() {
    let (store, _) = store();
    std::thread::scope(|scope| {
        for seed in 0..4 {
            let (store, mut random) = (&store, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for round in 0..300 {
                    let count = if round % 100 == 99 { 3000 } else { random.usize(1..4) };
                    let mut write = |_| {
                        let value = Some(random.i64(-20..50)).filter(|_| random.u8(..4) > 0);
                        (format!("k{}", random.usize(..2 * count + 4)), value)
                    };
                    let writes: Vec<_> = (0..count).map(&mut write).collect();
                    let committed = store.transact(|txn| {
                        writes.iter().try_for_each(|(key, value)| match value {
                            Some(value) => txn.put(key, *value),
                            None => txn.delete(key),
                        })
                    });
                    committed.unwrap();
                }
            });
        }
    });
    let held = contents(&store).into_iter().map(|(key, value)| (value, key));
    let mut expected: Vec<_> = held.filter(|(value, _)| *value >= 0).collect();
    expected.sort();
    assert!(expected.len() > 1000);
    assert_eq!(due(&store, 100), expected);
    assert_eq!(store.keys_with_deadlines(), expected.len());
    assert_eq!(store.earliest_deadline(), Some(0));
}

#[test]
fn only_an_earlier_deadline_rings_and_an_undone_commit_gives_its_deadline_back() {
    let (store, alarms) = store();
    let mut journal = store.attach_journal(0);
    for (key, deadline, expected_alarms) in [("a", 20, 1), ("b", 30, 1), ("c", 10, 2)] {
        set(&store, &[(key, deadline)]);
        assert_eq!(alarms.load(SeqCst), expected_alarms);
    }
    let last = journal.take(Duration::ZERO).last().unwrap().version();
    journal.accept(last);
    set(&store, &[("c", -1), ("d", 5)]);
    assert_eq!(due(&store, 20), [(5, "d".into()), (20, "a".into())]);
    assert_eq!(store.last_deadline_removal(), last + 1);
    journal.reject();
    assert_eq!(due(&store, 20), [(10, "c".into()), (20, "a".into())]);
}

#[test]
fn an_overdue_key_ends_the_whole_transaction_even_from_a_future_that_is_caught() {
    let (store, _) = store();
    set(&store, &[("k", 10)]);
    let run_at = |now| {
        store.transact_with(&Options::new().now(now), |txn| {
            let future = txn.fork(|txn| txn.check_stored_deadline(b"k"))?;
            _ = txn.nested(|txn| txn.join(&future));
            txn.put("done", -(now as i64))
        })
    };
    run_at(9).unwrap();
    assert!(matches!(run_at(10), Err(Error::Overdue(due)) if due.0 == 10 && *due.1 == *b"k"));
    assert_eq!(store.get("done"), Some(-9));
}
