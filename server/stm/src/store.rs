//! The store: the memory, the workers and the collector's thread, behind one handle.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use crate::config::Config;
use crate::engine::{Engines, Metrics};
use crate::error::{Error, Result};
use crate::feed::Feed;
use crate::futures::Crew;
use crate::journal::{Durability, Journal, Losses};
use crate::key::Probe;
use crate::memory::{Due, Memory, MemoryRef, Snapshot, Value, Version, Writes};
use crate::options::{Committed, Options};
use crate::range::Range;
use crate::txn::{Attempts, DryRun, Live, OpenTxn, Prepared, Txn};
use crate::waiting::Waiters;

const BUSY_COLLECTOR_PAUSE: Duration = Duration::from_millis(10);
const IDLE_COLLECTOR_PAUSE: Duration = Duration::from_millis(50);
/// The collector rests this many times as long as its last round took, up to a second.
const COLLECTOR_REST_RATIO: u32 = 4;

/// A transactional map from byte strings to `V`. Clones share it, and it ends with the last of them.
#[derive(Clone)]
pub struct Store<V: Value> {
    memory: MemoryRef<V>,
    engines: Arc<Engines<V>>,
    losses: Arc<Losses>,
    waiters: Waiters<V>,
}

impl<V: Value> Default for Store<V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<V: Value> Store<V> {
    /// An empty store with one worker for each available core.
    pub fn new() -> Self {
        Self::with_config(Config::new())
    }

    /// An empty store with this many workers.
    pub fn with_workers(workers: usize) -> Self {
        Self::with_config(Config::new().workers(workers))
    }

    /// An empty store with these settings.
    ///
    /// # Panics
    /// If the system refuses to start its threads.
    pub fn with_config(config: Config) -> Self {
        let memory = Arc::new(Memory::new(config.backdating));
        let collected = Arc::downgrade(&memory);
        let collector = std::thread::Builder::new().name("tinedb-collector".into());
        collector
            .spawn(move || keep_collecting(&collected))
            .expect("the collector's thread starts");
        let engines = Engines::new(&memory, &config).into();
        let memory = MemoryRef::new(&memory);
        Self { waiters: Waiters::new(&memory), memory, engines, losses: Arc::default() }
    }

    /// The newest value of `key`. This never waits, and never sees part of a transaction.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<V> {
        self.memory.get(Probe::new(key.as_ref()))
    }

    /// Like [`Store::get`], but it also sees the commits that a [`Journal`] has yet to accept.
    pub fn get_ordered(&self, key: impl AsRef<[u8]>) -> Option<V> {
        Snapshot::new(&self.engines.local().memory).get(Probe::new(key.as_ref()))
    }

    /// Says that `keys` are about to be used, which changes nothing but speed. In a large store, a
    /// look-up is mostly a wait for memory, and a few dozen keys given together share one wait.
    pub fn prefetch<K: AsRef<[u8]>>(&self, keys: impl IntoIterator<Item = K>) {
        let hashes = keys.into_iter().map(|key| Probe::new(key.as_ref()).hash);
        self.memory.warm(&hashes.collect::<SmallVec<[_; 64]>>());
    }

    /// The version of the last commit, whether or not a [`Journal`] has accepted it.
    pub fn version(&self) -> u64 {
        self.memory.version().0
    }

    /// Runs `body` on this thread as one transaction, and returns its result.
    ///
    /// If it fails or panics, nothing is written. After a conflict it is run again, so it must be
    /// deterministic and have no other effects; it never fails with a conflict.
    pub fn transact<T>(&self, body: impl FnMut(&mut Txn<V>) -> Result<T>) -> Result<T> {
        self.transact_with(&Options::new(), body).map(|committed| committed.value)
    }

    /// Like [`Store::transact`], with options, and with the commit's version and statistics.
    pub fn transact_with<T>(
        &self,
        options: &Options,
        mut body: impl FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Committed<T>> {
        self.attempt(options, |attempts| attempts.transact(&mut body))
    }

    /// Like [`Store::transact_with`], for a caller that waits as a task and not on a thread.
    ///
    /// When it ends with [`Error::WouldWait`], the [`Control`](crate::Control) in `options` keeps the
    /// transaction's reservation and its finished work. Await the control's
    /// [obstacle](crate::Control::take_obstacle) and call this again: it goes on at the commit, and
    /// runs `body` only if it has to. To give up, cancel or drop the control.
    ///
    /// After [`Error::Suspended`] the control keeps the same, and the next call repairs the
    /// transaction: `body` runs again, and reuses the futures that had finished.
    pub fn resume_or_transact<T: Send + 'static>(
        &self,
        options: &Options,
        mut body: impl FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Committed<T>> {
        self.attempt(options, |attempts| attempts.resume(&mut body))
    }

    #[inline]
    fn attempt<T>(
        &self,
        options: &Options,
        mut run: impl FnMut(Attempts<V>) -> Result<T>,
    ) -> Result<T> {
        let crew = Crew::new(self.engines.local(), options);
        let options = match run(Attempts::new(&crew, options)) {
            // The put may have been one that only a stale run makes.
            Err(Error::OutOfMemory) if crew.has_speculated.load(Relaxed) => {
                Options { is_sequential: true, ..options.clone() }
            }
            Err(Error::Waiting { .. }) if options.read_only && options.control.is_some() => {
                Options { keeps_reads: true, ..options.clone() }
            }
            outcome => return outcome,
        };
        run(Attempts::new(&Crew::new(self.engines.local(), &options), &options))
    }

    /// Where its transactions [wait for a change](Txn::wait_for_change).
    pub fn waiters(&self) -> &Waiters<V> {
        &self.waiters
    }

    /// A read-only transaction that is to be kept up to date. It learns of commits as the
    /// [waiters](Store::waiters) do.
    pub fn live(&self) -> Live<V> {
        Live::new(&self.engines, &self.waiters)
    }

    /// Like [`Store::transact_with`], but commits nothing, and gives the writes instead. It never
    /// conflicts, and waits for no reservation.
    pub fn dry_run<T>(
        &self,
        options: &Options,
        mut body: impl FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<DryRun<V, T>> {
        self.attempt(options, |attempts| attempts.dry_run(&mut body))
    }

    /// Starts a transaction that the caller drives and commits.
    pub fn begin(&self, options: &Options) -> OpenTxn<V> {
        OpenTxn::new(&Crew::new(self.engines.local(), options))
    }

    /// Runs `body` on the newest snapshot but commits nothing. A later transaction can
    /// [adopt](Txn::adopt) the work, if what it read is still the same.
    pub fn prepare<T>(
        &self,
        options: &Options,
        mut body: impl FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Prepared<V, T>> {
        // Adoption needs the reads, which a read-only run does not keep.
        Prepared::new(
            &Crew::new(self.engines.local(), &options.clone().read_only(false)),
            &mut body,
        )
    }

    /// Queues `work`, usually one long transaction, for a worker. Work starts in the order given.
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        self.engines.local().pool.run_top_level(work);
    }

    /// Lets at most `top_level` pieces of spawned work run at once, and any transaction use at most
    /// `futures_per_txn` threads, its own included. Both start at the number of workers, and are kept
    /// between one and that. Whatever is running carries on.
    pub fn set_parallelism(&self, top_level: usize, futures_per_txn: usize) {
        self.engines.local().pool.set_parallelism(top_level, futures_per_txn);
    }

    /// Applies writes that a log has recovered, with `None` for a deletion. They count as no commit,
    /// and [`Config::room`] is not asked. No transaction should be running.
    pub fn restore<K: AsRef<[u8]>>(&self, writes: impl IntoIterator<Item = (K, Option<V>)>) {
        let mut net = Writes::default();
        writes.into_iter().for_each(|(key, value)| _ = net.set(Probe::new(key.as_ref()), value));
        let snapshot = Snapshot::new(&self.memory);
        self.memory.commit_unconditionally(&snapshot, &net.close(), Version::ORIGIN);
    }

    /// Starts handing commits to a log. What the store holds now counts as logged, and later commits
    /// have versions above `recovered_version`. No transaction should be running.
    ///
    /// # Panics
    /// If it was called before.
    pub fn attach_journal(&self, recovered_version: u64) -> Journal<V> {
        Journal::attach(&self.memory, &self.losses, &self.waiters, Version(recovered_version))
    }

    /// Starts keeping the commits that write `range`, until they are delivered. No transaction
    /// should be running.
    ///
    /// # Panics
    /// If it was called before.
    pub fn attach_feed(&self, range: &Range) -> Feed<V> {
        Feed::attach(&self.memory, &self.losses, range)
    }

    /// Starts keeping the keys in the order of the deadlines that `deadline_of` finds in their values.
    /// A commit calls `on_earlier` when it brings the [earliest](Store::earliest_deadline) forward.
    /// The store deletes no key by itself. It should still be empty.
    ///
    /// # Panics
    /// If it was called before.
    pub fn track_deadlines(
        &self,
        deadline_of: fn(&V) -> Option<u64>,
        on_earlier: impl Fn() + Send + Sync + 'static,
    ) {
        self.memory.deadlines().track(deadline_of, Box::new(on_earlier));
    }

    /// No key has an earlier deadline. It may be too early until [`Store::due_keys`] is next called.
    #[inline]
    pub fn earliest_deadline(&self) -> Option<u64> {
        self.memory.deadlines().earliest()
    }

    /// Up to `limit` of the keys whose deadline is no later than `now`, in the order of their
    /// deadlines, from beyond `after` on. A key may have changed since, so read it before deleting it.
    pub fn due_keys(&self, now: u64, after: Option<&Due>, limit: usize) -> Vec<Due> {
        self.memory.deadlines().due(now, after, limit)
    }

    /// The last version at which a key lost a deadline. It is ordered, but until it is durable, readers
    /// still see the deadline, though [`Store::earliest_deadline`] no longer counts it.
    pub fn last_deadline_removal(&self) -> u64 {
        let version = self.memory.deadlines().last_removal();
        // A commit takes its deadlines away before its version is published.
        if version > self.version() {
            self.memory.finish_commit_in_flight();
        }
        version
    }

    /// About how many keys have a deadline.
    pub fn keys_with_deadlines(&self) -> usize {
        self.memory.deadlines().count()
    }

    /// Whether a transaction has reserved `key` at this moment, so that a write of it would wait.
    pub fn is_reserved(&self, key: impl AsRef<[u8]>) -> bool {
        self.memory.is_reserved(Probe::new(key.as_ref()))
    }

    /// Whether an outcome that rests on `version` may be reported.
    pub fn durability(&self, version: u64) -> Durability {
        let version = Version(version);
        if version > self.memory.visible_version() {
            Durability::Pending
        } else if self.losses.contains(version) {
            Durability::Lost
        } else {
            Durability::Durable
        }
    }

    /// Ends a [`Journal::doze`].
    pub fn wake_journal(&self) {
        self.memory.end_doze();
    }

    /// False while a [`Journal`] refuses commits.
    pub fn is_writable(&self) -> bool {
        !self.memory.is_refusing()
    }

    /// The version given to [`Journal::start_epoch`], or zero.
    pub fn epoch_start(&self) -> u64 {
        self.memory.epoch_start().0
    }

    /// How many workers the store has.
    pub fn workers(&self) -> usize {
        self.engines.local().pool.workers()
    }

    /// Whether a worker has nothing to do at this moment.
    pub fn has_free_worker(&self) -> bool {
        self.engines.local().pool.has_free_worker()
    }

    /// Frees the old versions and deleted keys that no snapshot can see. A background thread does
    /// this many times a second anyway.
    pub fn collect(&self) {
        self.memory.collect();
    }

    /// The store's gauges and counts.
    pub fn metrics(&self) -> Metrics {
        self.engines.metrics()
    }
}

fn keep_collecting<V: Value>(memory: &Weak<Memory<V>>) {
    let (mut last_version, mut rest_ends) = (Version::ORIGIN, Instant::now());
    while let Some(memory) = memory.upgrade() {
        let started = Instant::now();
        let mut pause = BUSY_COLLECTOR_PAUSE;
        if started >= rest_ends || memory.has_much_garbage() {
            let is_busy = memory.collect()
                | (std::mem::replace(&mut last_version, memory.version()) != last_version);
            let rest = (COLLECTOR_REST_RATIO * started.elapsed()).min(Duration::from_secs(1));
            rest_ends = Instant::now() + rest;
            if !is_busy && rest < BUSY_COLLECTOR_PAUSE {
                pause = IDLE_COLLECTOR_PAUSE;
            }
        }
        drop(memory);
        std::thread::sleep(pause);
    }
}
