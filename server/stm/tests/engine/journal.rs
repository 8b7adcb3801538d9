//! Ordered is not yet visible: the seam to a commit log.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tinedb_stm::{Control, Durability, Error, Journal};

use crate::rig::{PATIENCE, add, contents, eventually, read, set, store_with, strong};

fn versions(journal: &mut Journal<i64>) -> Vec<u64> {
    journal.take(PATIENCE).iter().map(|entry| entry.version()).collect()
}

#[test]
fn readers_see_a_commit_once_it_is_accepted_and_writers_at_once() {
    let store = store_with(1, &[("x", 0)]);
    let mut journal = store.attach_journal(100);
    for expected in [1, 2] {
        assert_eq!(store.transact(|txn| add(txn, "x", 1)).unwrap(), expected);
    }
    store.collect();
    let seen = || {
        let read_only = store.transact_with(&strong().read_only(true), |txn| read(txn, "x"));
        [
            store.get("x").unwrap(),
            read(&mut store.begin(&strong()), "x").unwrap(),
            read_only.unwrap().value,
        ]
    };
    assert_eq!((seen(), versions(&mut journal)), ([0; 3], vec![101, 102]));
    journal.accept(101);
    assert_eq!(seen(), [1; 3]);
    assert_eq!(
        [101, 102].map(|version| store.durability(version)),
        [Durability::Durable, Durability::Pending]
    );
}

#[test]
fn a_rejection_undoes_what_was_not_accepted_and_fails_whoever_read_it() {
    let store = store_with(1, &[("kept", 0), ("deleted", 0)]);
    let mut journal = store.attach_journal(0);
    set(&store, &[("kept", 1)]);
    let accepted = versions(&mut journal)[0];
    journal.accept(accepted);
    set(&store, &[("kept", 2), ("new", 2)]);
    let taken = versions(&mut journal)[0];
    store.transact(|txn| txn.delete("deleted")).unwrap();
    let reader = Control::new();
    let fails = |txn: &mut _| read(txn, "new").and(Err::<(), _>(Error::abort("no")));
    store.transact_with(&strong().control(reader.clone()), fails).unwrap_err();

    journal.reject();
    assert_eq!(contents(&store), BTreeMap::from([("deleted".into(), 0), ("kept".into(), 1)]));
    assert_eq!(store.durability(accepted), Durability::Durable);
    assert_eq!(
        [taken, reader.version()].map(|version| store.durability(version)),
        [Durability::Lost; 2]
    );
    assert!(matches!(store.transact(|txn| txn.put("x", 1)), Err(Error::Unwritable)));

    journal.resume();
    let committed = store.transact_with(&strong(), |txn| add(txn, "kept", 10)).unwrap();
    assert_eq!((committed.value, versions(&mut journal)), (11, vec![committed.version]));
}

#[test]
fn the_log_holds_exactly_the_durable_commits_though_it_keeps_failing() {
    let (store, done) = (store_with(1, &[]), AtomicBool::new(false));
    let mut journal = store.attach_journal(0);
    let count_durable = || {
        let mut durable = 0;
        while durable < 200 {
            let Ok(committed) = store.transact_with(&strong(), |txn| add(txn, "x", 1)) else {
                continue;
            };
            eventually("the log decides", || {
                store.durability(committed.version) != Durability::Pending
            });
            durable += i64::from(store.durability(committed.version) == Durability::Durable);
        }
    };
    let logged = std::thread::scope(|threads| {
        let log = threads.spawn(|| {
            let (mut logged, mut batches) = (Vec::new(), 0);
            while !done.load(SeqCst) {
                let entries = journal.take(Duration::from_millis(5));
                let Some(last) = entries.last() else { continue };
                batches += 1;
                if batches % 5 == 0 {
                    journal.reject();
                    journal.resume();
                } else {
                    logged.extend(
                        entries
                            .iter()
                            .flat_map(|entry| entry.writes().map(|(_, value)| *value.unwrap())),
                    );
                    journal.accept(last.version());
                }
            }
            logged
        });
        let writers = [(); 3].map(|()| threads.spawn(count_durable)).map(|writer| writer.join());
        done.store(true, SeqCst);
        writers.into_iter().for_each(Result::unwrap);
        log.join().unwrap()
    });
    assert_eq!((logged, store.get("x")), ((1..=600).collect(), Some(600)));
}

/// When it is dropped, another node has led for a while, and this one leads again.
struct NewEpoch(Journal<i64>);

impl Drop for NewEpoch {
    fn drop(&mut self) {
        self.0.reject();
        self.0.start_epoch(100);
        assert!(self.0.replicate(100, [("x", Some(2))]));
        self.0.accept(100);
        self.0.resume();
    }
}

#[test]
fn a_writer_neither_commits_nor_runs_again_in_a_later_epoch() {
    for loses_first in [false, true] {
        let (store, mut runs) = (store_with(1, &[("x", 0)]), 0);
        let mut epoch = Some(NewEpoch(store.attach_journal(0)));
        let outcome = store.transact(|txn| {
            runs += 1;
            add(txn, "x", 10)?;
            if runs == 1 {
                set(&store, &[("x", 1)]);
            }
            // The result of a run that loses is dropped after its conflict, and before the next run.
            Ok(epoch.take().filter(|_| loses_first))
        });
        assert!(matches!(outcome, Err(Error::Unwritable)));
        assert_eq!((runs, store.get_ordered("x")), (1, Some(2)));
    }
}

#[test]
fn a_doze_misses_no_commit_that_is_asked_for() {
    let store = store_with(1, &[("x", 0)]);
    let mut journal = store.attach_journal(100);
    set(&store, &[("x", 1)]);
    journal.doze(10 * PATIENCE);
    assert_eq!(versions(&mut journal), [101], "there was a commit to take");

    // The commit may come before the doze or in it. Either way the call after it must be enough.
    for version in 102..300 {
        std::thread::scope(|scope| {
            scope.spawn(|| {
                set(&store, &[("x", 2)]);
                store.wake_journal();
            });
            journal.doze(10 * PATIENCE);
            assert_eq!(versions(&mut journal), [version]);
        });
    }
    journal.interrupter()();
    journal.doze(10 * PATIENCE);
}
