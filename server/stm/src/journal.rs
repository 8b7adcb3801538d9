//! The seam to a commit log.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam_utils::sync::Parker;
use parking_lot::RwLock;

use crate::key::Probe;
use crate::memory::{Entry, MemoryRef, Snapshot, Value, Version, Writes};
use crate::waiting::Waiters;

/// What has become of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// The log does not have it yet.
    Pending,
    /// The log has it, or there is no log.
    Durable,
    /// The log failed, and it was undone.
    Lost,
}

/// The versions that were undone, in ascending order.
#[derive(Default)]
pub(crate) struct Losses {
    ranges: RwLock<Vec<Range<Version>>>,
    /// The end of the last range, so that asking about a later version takes no lock.
    end: AtomicU64,
}

impl Losses {
    /// Comes before the versions are visible.
    fn add(&self, lost: Range<Version>) {
        let end = lost.end;
        self.ranges.write().push(lost);
        self.end.store(end.0, SeqCst);
    }

    #[inline]
    pub fn contains(&self, version: Version) -> bool {
        if version.0 >= self.end.load(SeqCst) {
            return false;
        }
        let lost = self.ranges.read();
        lost.get(lost.partition_point(|range| range.end <= version))
            .is_some_and(|range| range.contains(&version))
    }
}

/// A store's commits in order, for the one thread that writes them to a log.
///
/// From [`Store::attach_journal`](crate::Store::attach_journal) on, a commit is *ordered* at once but
/// *visible* only when it is [accepted](Journal::accept). `get`, `begin` and read-only transactions
/// read what is visible. Other transactions run on what is ordered, so that a hot key can commit many
/// times in one flush. Nobody may be told their outcome, not even an error, until
/// [`Store::durability`](crate::Store::durability) of [their version](crate::Control::version) says so.
pub struct Journal<V: Value> {
    memory: MemoryRef<V>,
    losses: Arc<Losses>,
    waiters: Waiters<V>,
    parker: Parker,
    is_interrupted: Arc<AtomicBool>,
    /// The version that `take` returns next, and the entries that have arrived from there on.
    next_version: Version,
    arrived: BTreeMap<Version, Entry<V>>,
    /// Taken but not accepted.
    unaccepted: VecDeque<Entry<V>>,
}

impl<V: Value> Journal<V> {
    pub(crate) fn attach(
        memory: &MemoryRef<V>,
        losses: &Arc<Losses>,
        waiters: &Waiters<V>,
        recovered_version: Version,
    ) -> Self {
        let parker = Parker::new();
        let next_version = memory.attach_log(parker.unparker().clone(), recovered_version).next();
        let (memory, losses) = (memory.clone(), Arc::clone(losses));
        Self {
            memory,
            losses,
            waiters: waiters.clone(),
            parker,
            is_interrupted: Arc::default(),
            next_version,
            arrived: BTreeMap::new(),
            unaccepted: VecDeque::new(),
        }
    }

    /// A function with which another thread ends the wait of [`Journal::take`], or else the next.
    pub fn interrupter(&self) -> impl Fn() + Send + Sync + use<V> {
        let (is_interrupted, unparker) =
            (Arc::clone(&self.is_interrupted), self.parker.unparker().clone());
        move || {
            is_interrupted.store(true, SeqCst);
            unparker.unpark();
        }
    }

    /// The commits since the last call, in order. If there are none it waits, up to `timeout`.
    pub fn take(&mut self, timeout: Duration) -> Vec<Entry<V>> {
        let start = Instant::now();
        loop {
            let mut entries = Vec::new();
            while let Some(entry) = self.memory.next_entry() {
                let version = Version(entry.version());
                if version >= self.next_version {
                    self.arrived.insert(version, entry);
                }
            }
            while let Some(entry) = self.arrived.remove(&self.next_version) {
                self.next_version = self.next_version.next();
                entries.push(entry);
            }
            let left = timeout.saturating_sub(start.elapsed());
            if !entries.is_empty() || left.is_zero() || self.is_interrupted.swap(false, SeqCst) {
                self.unaccepted.extend(entries.iter().cloned());
                return entries;
            }
            self.parker.park_timeout(left.min(Duration::from_secs(3600)));
        }
    }

    /// Lets commits gather: sleeps up to `timeout`, and is woken by
    /// [`Store::wake_journal`](crate::Store::wake_journal) but by no commit. It returns at once if
    /// there is a commit to take already.
    pub fn doze(&mut self, timeout: Duration) {
        let start = Instant::now();
        self.memory.set_dozing(true);
        // A commit that this test misses is ordered later, so whoever waits for it finds the flag set.
        if self.memory.version() < self.next_version {
            while self.memory.is_dozing()
                && !self.is_interrupted.load(SeqCst)
                && let Some(left) = timeout.checked_sub(start.elapsed())
            {
                self.parker.park_timeout(left);
            }
        }
        self.memory.set_dozing(false);
    }

    /// Makes everything up to `version` visible, the log having it.
    ///
    /// # Panics
    /// If that version was not taken yet.
    pub fn accept(&mut self, version: u64) {
        assert!(version < self.next_version.0, "version {version} was not taken yet");
        while self.unaccepted.pop_front_if(|entry| entry.version() <= version).is_some() {}
        self.memory.reveal(Version(version));
    }

    /// The version that readers see: the last that was accepted, or that of [`Journal::reject`].
    pub fn visible_version(&self) -> u64 {
        self.memory.visible_version().0
    }

    /// Undoes every commit that was not accepted, taken or not, and makes commits fail with
    /// [`Error::Unwritable`](crate::Error::Unwritable) until [`Journal::resume`]. Reads go on.
    pub fn reject(&mut self) {
        let last = self.memory.set_refusing(true);
        while self.next_version <= last {
            self.take(Duration::from_secs(1));
        }
        // One more commit restores the visible values, and visibility jumps to it. A transaction that
        // read what was lost then fails its validation like any other.
        let (visible, mut restored) = (Snapshot::visible(&self.memory), Writes::default());
        for entry in self.unaccepted.drain(..) {
            for key in entry.writes().map(|(key, _)| Probe::new(key)) {
                restored.set(key, visible.get(key));
            }
        }
        let has_lost_writes = !restored.list().is_empty();
        let version =
            self.memory.commit_unconditionally(&visible, &restored.close(), Version::ORIGIN);
        if has_lost_writes {
            self.losses.add(visible.version().next()..version);
        }
        self.next_version = version.next();
        self.arrived.retain(|&arrived, _| arrived > version);
        self.memory.reveal(version);
        if has_lost_writes {
            self.waiters.review_all();
        }
    }

    /// Makes commits fail as [`Journal::reject`] does, but undoes none: those that are ordered may
    /// still be accepted.
    pub fn refuse(&mut self) {
        self.memory.set_refusing(true);
    }

    /// Orders another store's commit here, under the `version` that it had there. It is visible once
    /// it is accepted. Returns false, and orders nothing, if this store has passed that version.
    ///
    /// The journal must be refusing, by [`Journal::reject`] or since before any transaction ran.
    #[must_use]
    pub fn replicate<K: AsRef<[u8]>>(
        &mut self,
        version: u64,
        writes: impl IntoIterator<Item = (K, Option<V>)>,
    ) -> bool {
        if self.memory.version().0 >= version {
            return false;
        }
        let mut net = Writes::default();
        writes.into_iter().for_each(|(key, value)| _ = net.set(Probe::new(key.as_ref()), value));
        let snapshot = Snapshot::new(&self.memory);
        let ordered = self.memory.commit_unconditionally(&snapshot, &net.close(), Version(version));
        self.next_version = ordered.next();
        while self.memory.next_entry().is_some() {}
        ordered.0 == version
    }

    /// Makes a transaction whose snapshot is older than `version` fail with
    /// [`Error::Unwritable`](crate::Error::Unwritable) if it writes, even after [`Journal::resume`].
    pub fn start_epoch(&mut self, version: u64) {
        self.memory.set_epoch_start(Version(version));
    }

    /// Lets commits through again.
    pub fn resume(&mut self) {
        self.memory.set_refusing(false);
    }
}
