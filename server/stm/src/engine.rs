//! What a transaction holds of its store, and what it counts there.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::config::{Config, Room};
use crate::futures::Pool;
use crate::memory::{Memory, MemoryRef, Value};

const ENGINES: usize = 64;

/// Every transaction raises a reference count and a counter. A store has several engines that share
/// all else, so that threads do so on different cache lines.
pub(crate) struct Engines<V: Value>([Arc<Engine<V>>; ENGINES]);

pub(crate) struct Engine<V: Value> {
    pub memory: MemoryRef<V>,
    pub pool: Arc<Pool>,
    pub room: Option<Room>,
    pub counters: CachePadded<Counters>,
}

#[derive(Default)]
pub(crate) struct Counters {
    pub commits: AtomicU64,
    pub conflicts: AtomicU64,
    pub futures: AtomicU64,
    pub reruns: AtomicU64,
    pub repairs: AtomicU64,
    pub catch_up_rounds: AtomicU64,
    pub backdated: AtomicU64,
    pub large_commits: AtomicU64,
    pub waits: AtomicU64,
}

/// A store's gauges, and its counts since it was made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Metrics {
    /// The keys that are present.
    pub keys: u64,
    /// The old versions that the collector's last round kept for running snapshots.
    pub old_versions: u64,
    /// Transactions that committed, with or without writes.
    pub commits: u64,
    /// Attempts lost to another transaction.
    pub conflicts: u64,
    /// Futures forked. One that a replay or repair forks again counts once.
    pub futures: u64,
    /// Runs of futures beyond their first.
    pub reruns: u64,
    /// Conflicts after which the transaction had futures to reuse.
    pub repairs: u64,
    /// Further repairs within one attempt, by which a long transaction caught up with its rivals.
    pub catch_up_rounds: u64,
    /// Commits that were ordered in the past.
    pub backdated: u64,
    /// Commits that were ordered first and written back afterwards, having over 1,024 writes.
    pub large_commits: u64,
    /// Times that a transaction went to sleep, or was parked, for another's reservation.
    pub waits: u64,
}

impl<V: Value> Engines<V> {
    pub fn new(memory: &Arc<Memory<V>>, config: &Config) -> Self {
        let pool = Arc::new(Pool::new(config.workers, config.on_idle));
        Self(std::array::from_fn(|_| {
            Arc::new(Engine {
                memory: MemoryRef::new(memory),
                pool: Arc::clone(&pool),
                room: config.room.clone(),
                counters: CachePadded::default(),
            })
        }))
    }

    /// The engine of this thread.
    #[inline]
    pub fn local(&self) -> &Arc<Engine<V>> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static NUMBER: usize = THREADS.fetch_add(1, Relaxed);
        }
        &self.0[NUMBER.with(|number| number % ENGINES)]
    }

    pub fn metrics(&self) -> Metrics {
        let sum = |counter: fn(&Counters) -> &AtomicU64| {
            self.0.iter().map(|engine| counter(&engine.counters).load(Relaxed)).sum()
        };
        let memory = &self.local().memory;
        Metrics {
            keys: memory.live_keys(),
            old_versions: memory.old_versions(),
            commits: sum(|counters| &counters.commits),
            conflicts: sum(|counters| &counters.conflicts),
            futures: sum(|counters| &counters.futures),
            reruns: sum(|counters| &counters.reruns),
            repairs: sum(|counters| &counters.repairs),
            catch_up_rounds: sum(|counters| &counters.catch_up_rounds),
            backdated: sum(|counters| &counters.backdated),
            large_commits: sum(|counters| &counters.large_commits),
            waits: sum(|counters| &counters.waits),
        }
    }
}
