//! Waiters against writers, with the real feed between them. Nothing polls or times out, so a missed
//! wake-up is a deadlock.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use shuttle::future::block_on;

use crate::explore::{assert_reached, explore_models};
use crate::feed::Feed;
use crate::journal::Losses;
use crate::key::{Key, Probe};
use crate::memory::{Memory, MemoryRef, Path, Proposal, Reads, Refusal, Snapshot, Writes};
use crate::range::Range;
use crate::waiting::{Alarm, ReadSet, Tripwire, Waiters};

type Job = fn(&World);

struct World {
    memory: MemoryRef<i64>,
    feed: Feed<i64>,
    waiters: Waiters<i64>,
    waits: AtomicU64,
}

/// One run of a transaction.
struct Run {
    snapshot: Snapshot<i64>,
    reads: Reads,
    writes: Writes<i64>,
}

impl Run {
    fn get(&mut self, key: &str) -> Option<i64> {
        self.reads.push_key(Probe::new(key.as_bytes()));
        self.snapshot.get(Probe::new(key.as_bytes()))
    }

    fn scan(&mut self, prefix: &str) -> Vec<(Key, i64)> {
        let (mut entries, mut rest) = (Vec::new(), Some(Range::prefix(prefix).span()));
        self.reads.push_span(Range::prefix(prefix).span());
        while let Some(span) = rest {
            rest = self.snapshot.fetch(&span, false, 2, &mut entries);
        }
        entries
    }

    fn write(&mut self, key: &[u8], value: Option<i64>) {
        self.writes.set(Probe::new(key), value);
    }
}

impl World {
    fn begin(&self) -> Run {
        let (reads, writes) = Default::default();
        Run { snapshot: Snapshot::new(&self.memory), reads, writes }
    }

    /// Runs `body` until it says that it need not wait, and commits.
    fn transact(&self, body: impl Fn(&mut Run) -> bool) {
        let (mut _widening, mut turn) = (None, None);
        loop {
            let mut run = self.begin();
            if body(&mut run) {
                if self.commit(run) {
                    return;
                }
                continue;
            }
            self.waits.fetch_add(1, Relaxed);
            // As in the server, the feed is wide only while somebody waits.
            _widening = _widening.or_else(|| Some(self.feed.widen()));
            let read = ReadSet { snapshot: Arc::new(run.snapshot), reads: run.reads };
            let seniority = turn.as_ref().map(crate::waiting::Waiter::seniority);
            block_on(turn.insert(self.waiters.register(read, seniority)));
        }
    }

    fn commit(&self, Run { snapshot, reads, writes }: Run) -> bool {
        let writes = writes.close();
        if writes.is_empty() {
            return true;
        }
        let outcome = self.memory.commit(&Proposal {
            snapshot: &snapshot,
            reads: &reads,
            writes: &writes,
            late_writes: &|_| Vec::new(),
            reservation: None,
            is_following: false,
            may_help_large: true,
            has_read_deadline: false,
        });
        drop(snapshot);
        self.feed.deliver(|it| it.whole.iter().for_each(|commit| self.waiters.committed(commit)));
        assert!(matches!(outcome, Ok(_) | Err(Refusal::Conflict)), "its commits are small");
        outcome.is_ok()
    }

    fn put(&self, key: &str, value: i64) {
        self.transact(|run| {
            run.write(key.as_bytes(), Some(value));
            true
        });
    }

    fn take_job(&self) {
        self.transact(|run| {
            run.scan("job").first().inspect(|(key, _)| run.write(key, None)).is_some()
        });
    }
}

/// Runs `setup`, and then each of `jobs` on a thread of its own. Returns how many schedules spared a
/// waiter its rerun.
fn explore(seeds: u64, setup: Job, jobs: &'static [Job]) -> u64 {
    let counts = Arc::new([AtomicU64::new(0), AtomicU64::new(0)]);
    explore_models(seeds, |_| {
        let counts = Arc::clone(&counts);
        move || {
            let memory = MemoryRef::new(&Arc::new(Memory::new(false)));
            let feed = Feed::attach(&memory, &Arc::new(Losses), &Range::prefix("~"));
            let (waiters, waits) = (Waiters::new(&memory), AtomicU64::new(0));
            let world = Arc::new(World { memory, feed, waiters, waits });
            setup(&world);
            let spawn = |&job: &Job| {
                let world = Arc::clone(&world);
                shuttle::thread::spawn(move || job(&world))
            };
            let threads: Vec<_> = jobs.iter().map(spawn).collect();
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            counts[0].fetch_add(world.waits.load(Relaxed), Relaxed);
            let has_spared = Path::taken_here() & Path::WaiterSpared.bit() != 0;
            counts[1].fetch_add(has_spared.into(), Relaxed);
        }
    });
    assert_reached(&[counts[0].load(Relaxed)]);
    counts[1].load(Relaxed)
}

#[test]
fn every_job_finds_a_worker() {
    let jobs: &[Job] = &[
        World::take_job,
        World::take_job,
        World::take_job,
        |world| ["job1", "job2"].into_iter().for_each(|key| world.put(key, 1)),
        |world| {
            world.put("job3", 1);
            world.memory.collect();
        },
    ];
    assert_reached(&[explore(600, |_| {}, jobs)]);
}

#[test]
fn waiters_that_want_different_values_each_get_theirs() {
    fn step(world: &World, from: i64) {
        world.transact(|run| {
            let is_due = run.get("n") == Some(from);
            run.write(b"n", Some(from + 1));
            is_due
        });
    }
    let jobs: &[Job] = &[
        |world| step(world, 3),
        |world| step(world, 2),
        |world| step(world, 1),
        |world| world.put("n", 1),
    ];
    explore(600, |_| {}, jobs);
}

#[test]
fn a_waiter_that_leaves_passes_its_turn_on() {
    fn leave(world: &World) {
        let mut run = world.begin();
        run.scan("job");
        let read = ReadSet { snapshot: Arc::new(run.snapshot), reads: run.reads };
        let _waiter = world.waiters.register(read, None);
        world.put("other", 1);
    }
    explore(600, |_| {}, &[leave, World::take_job, |world| world.put("job1", 1)]);
}

#[test]
fn a_read_set_that_is_too_large_to_keep_misses_nothing_either() {
    let setup = |world: &World| ["a1", "a2", "a3"].into_iter().for_each(|key| world.put(key, 1));
    let jobs: &[Job] = &[
        |world| world.transact(|run| run.scan("a").len() > 3),
        |world| {
            world.transact(|run| ["b", "c", "d", "e"].map(|key| run.get(key))[2].is_some());
        },
        |world| world.put("a4", 1),
        |world| world.put("d", 1),
    ];
    explore(600, setup, jobs);
}

#[test]
fn tripwires_lead_to_the_last_state() {
    fn follow(world: &World) {
        let (_widening, alarm) = (world.feed.widen(), Arc::<Alarm>::default());
        let mut parts: [Option<(usize, Tripwire<i64>)>; 2] = [None, None];
        loop {
            alarm.reset();
            for (part, prefix) in parts.iter_mut().zip(["a", "b"]) {
                if part.as_ref().is_none_or(|(_, tripwire)| tripwire.is_tripped()) {
                    let mut run = world.begin();
                    let count = run.scan(prefix).len();
                    let tripwire = Tripwire::new(&world.waiters, &run.reads, &run.snapshot, &alarm);
                    *part = Some((count, tripwire));
                }
            }
            if parts.iter().flatten().map(|(count, _)| count).sum::<usize>() == 3 {
                return;
            }
            world.waits.fetch_add(1, Relaxed);
            block_on(poll_fn(|context| alarm.poll_rung(context.waker())));
        }
    }
    let jobs: &[Job] = &[
        follow,
        |world| ["a1", "b1"].into_iter().for_each(|key| world.put(key, 1)),
        |world| world.put("a2", 1),
    ];
    explore(600, |_| {}, jobs);
}
