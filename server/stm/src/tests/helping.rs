//! A committer is stopped at each step of its commit, and others must finish regardless.

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::thread::scope;

use crate::key::Probe;
use crate::memory::pause::{Step, on_each_step};
use crate::memory::{Memory, MemoryRef, Proposal, Reads, Snapshot, WriteBack, Writes};
use crate::{Durability, Store};

/// Returns what is left to do, which for a large commit is all of its write-back.
fn commit(memory: &MemoryRef<i64>, writes: &[(&str, Option<i64>)]) -> Option<WriteBack<i64>> {
    let mut buffer = Writes::default();
    writes.iter().for_each(|&(key, value)| _ = buffer.set(Probe::new(key.as_bytes()), value));
    let receipt = memory.commit(&Proposal {
        snapshot: &Snapshot::new(memory),
        reads: &Reads::default(),
        writes: &buffer.close(),
        late_writes: &|_| Vec::new(),
        reservation: None,
        is_following: false,
        may_help_large: true,
        has_read_deadline: false,
    });
    receipt.ok().expect("a blind write commits").write_back
}

fn state(memory: &Memory<i64>) -> [Option<i64>; 4] {
    ["old", "gone", "new", "other"].map(|key| memory.get(Probe::new(key.as_bytes())))
}

#[test]
fn a_committer_that_stalls_at_any_step_holds_up_nobody_and_undoes_nothing() {
    use Step::{
        Accepted, Appended, BeforeHash, BeforeInsert, BeforeInstall, Hashing, Published, Validated,
        WrittenBack,
    };
    let steps = [
        Validated,
        Appended,
        Accepted,
        BeforeInstall,
        BeforeInstall,
        BeforeInstall,
        BeforeInsert,
        BeforeHash,
        Hashing,
        WrittenBack,
        Published,
    ];
    for (stop, step) in steps.into_iter().enumerate() {
        let memory = &MemoryRef::new(&Arc::new(Memory::new(false)));
        commit(memory, &[("old", Some(0)), ("gone", Some(0))]);
        memory.collect();
        let ((report, stalled), (resume, resumed)) = (channel(), channel::<()>());
        scope(|threads| {
            threads.spawn(move || {
                let mut count = 0..;
                on_each_step(move |step| {
                    if count.next() == Some(stop) {
                        report.send(step).unwrap();
                        let _ = resumed.recv();
                    }
                });
                commit(memory, &[("old", Some(1)), ("gone", None), ("new", Some(1))]);
            });
            assert_eq!(stalled.recv(), Ok(step));
            let (before, after) = ([Some(0), Some(0), None], [Some(1), None, Some(1)]);
            assert_eq!(
                state(memory)[..3],
                if step == Published { after } else { before },
                "{step:?}"
            );

            // Once its record is in the queue, the next committer finishes it first.
            commit(memory, &[("other", Some(2))]);
            assert_eq!(
                state(memory)[..3],
                if step == Validated { before } else { after },
                "{step:?}"
            );

            commit(memory, &[("old", Some(3)), ("gone", Some(3)), ("new", None)]);
            // Only the collector waits for the hash table's writer.
            if step != Hashing {
                memory.collect();
            }
            drop(resume);
        });
        memory.collect();
        let last = if step == Validated {
            [Some(1), None, Some(1), Some(2)]
        } else {
            [Some(3), Some(3), None, Some(2)]
        };
        assert_eq!(
            (state(memory), memory.live_keys(), memory.old_versions()),
            (last, 3, 0),
            "{step:?}"
        );
    }
}

#[test]
fn a_large_commit_whose_thread_stalls_is_seen_whole_and_holds_up_nobody() {
    let memory = &MemoryRef::new(&Arc::new(Memory::new(false)));
    commit(memory, &[("old", Some(0)), ("gone", Some(0))]);
    let large = [("old", Some(1)), ("gone", None), ("new", Some(1)), ("other", Some(1))];
    let stalled = commit(memory, &large).expect("four writes are large here");
    assert_eq!(memory.live_keys(), 2, "nothing is written back yet");

    commit(memory, &[("new", None)]);
    memory.collect();
    assert_eq!(state(memory), [Some(1), None, None, Some(1)]);
    drop(stalled);
    memory.collect();
    assert_eq!((state(memory), memory.live_keys()), ([Some(1), None, None, Some(1)], 2));
}

#[test]
fn the_last_removal_of_a_deadline_is_ordered_even_if_its_committer_stalls() {
    let store = &Store::<i64>::with_workers(1);
    store.track_deadlines(|deadline| Some(*deadline as u64), || {});
    store.transact(|txn| txn.put("lease", 5)).unwrap();
    let ((report, stalled), (resume, resumed)) = (channel(), channel::<()>());
    scope(|threads| {
        threads.spawn(move || {
            on_each_step(move |step| {
                if step == Step::WrittenBack {
                    report.send(()).unwrap();
                    let _ = resumed.recv();
                }
            });
            store.transact(|txn| txn.delete("lease")).unwrap();
        });
        stalled.recv().unwrap();
        let seen = (store.durability(store.last_deadline_removal()), store.get("lease"));
        drop(resume);
        assert_eq!(seen, (Durability::Durable, None));
    });
}
