//! The trail: the keys that recent commits wrote, kept while a long transaction follows it.
//!
//! Whether a scanned span has changed can be told by looking at each of its boxes, which takes as long
//! as a fast scan. With the trail it is a search among what has changed. The trail is only a shortcut:
//! where it is incomplete, the boxes are asked.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use smallvec::SmallVec;

use super::order::AtomicVersion;
use super::queue::Record;
use super::{Memory, MemoryRef, Snapshot, Value, Version};
use crate::key::Key;
use crate::range::Span;
use crate::sync::{AtomicUsize, Mutex, SegQueue, pin};

/// About 8 MiB. Past this many keys, sorting them would take longer than looking at the boxes.
const MOST_KEYS: usize = if cfg!(test) { 12 } else { 1 << 18 };

pub(super) struct Trail {
    /// The length of `kept.starts`. While it is zero, a commit touches nothing else here.
    followers: AtomicUsize,
    /// Each helper of a commit pushes it here before publishing it, so commits may repeat.
    arrived: SegQueue<(Version, SmallVec<[Key; 2]>)>,
    /// How many keys `arrived` and `kept` hold.
    keys: AtomicUsize,
    /// The newest commit that was left out, being too large or one too many.
    lost_up_to: AtomicVersion,
    /// Only followers take this lock.
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    writes: Vec<(Key, Version)>,
    /// For each follower, the version after which it has the trail; `NEWEST` until it knows.
    starts: Vec<Version>,
}

/// Keeps the trail going until it is dropped.
pub(crate) struct Follower<V: Value> {
    memory: MemoryRef<V>,
    start: Version,
}

/// The keys that the commits in an interval of versions wrote.
pub(super) struct Changes {
    after: Version,
    /// In key order, each with its last version in the interval.
    writes: Vec<(Key, Version)>,
}

impl Changes {
    /// The keys in `span` that were written after `version`, unless the interval begins too late.
    pub fn since<'c>(
        &'c self,
        version: Version,
        span: &'c Span,
    ) -> Option<impl Iterator<Item = &'c Key>> {
        let first = self.writes.partition_point(|(key, _)| span.starts_after(key));
        let within = self.writes[first..].iter().take_while(|(key, _)| !span.ends_before(key));
        (self.after <= version)
            .then(|| within.filter(move |(_, at)| *at > version).map(|(key, _)| key))
    }
}

impl Trail {
    pub fn new() -> Self {
        Self {
            followers: AtomicUsize::new(0),
            arrived: SegQueue::new(),
            keys: AtomicUsize::new(0),
            lost_up_to: AtomicVersion::default(),
            kept: Mutex::default(),
        }
    }

    /// Each helper of an accepted record calls this before it publishes the version.
    #[inline]
    pub fn note<V: Value>(&self, record: &Record<V>) {
        if self.followers.load(SeqCst) > 0 {
            self.push(record);
        }
    }

    fn push<V: Value>(&self, record: &Record<V>) {
        let has_room = self.keys.load(Relaxed) + record.len() <= MOST_KEYS;
        let Some(writes) = record.small_writes().filter(|_| has_room) else {
            return self.lost_up_to.raise(record.stamp.version);
        };
        let keys: SmallVec<_> = writes.map(|write| write.key.key.clone()).collect();
        self.keys.fetch_add(keys.len(), Relaxed);
        self.arrived.push((record.stamp.version, keys));
    }

    /// What the commits up to `last`, which is published, have written.
    pub fn changes_up_to(&self, last: Version) -> Option<Changes> {
        let kept = &mut *self.kept.lock();
        self.tidy(kept);
        let after = self.lost_up_to.load(SeqCst).max(*kept.starts.iter().min()?);
        let mut writes: Vec<_> =
            kept.writes.iter().filter(|(_, at)| *at <= last).cloned().collect();
        writes.dedup_by(|later, earlier| {
            let is_same = later.0 == earlier.0;
            if is_same {
                earlier.1 = later.1;
            }
            is_same
        });
        Some(Changes { after, writes })
    }

    /// Sorts in what has arrived, and drops what no follower can use.
    fn tidy(&self, kept: &mut Kept) {
        for (version, keys) in (0..self.arrived.len()).map_while(|_| self.arrived.pop()) {
            kept.writes.extend(keys.into_iter().map(|key| (key, version)));
        }
        let needed_after = match kept.starts.iter().min() {
            None => Version::NEWEST,
            Some(_) if kept.starts.contains(&Version::NEWEST) => Version::ORIGIN,
            Some(&start) => start,
        };
        let (before, lost_up_to) = (kept.writes.len(), self.lost_up_to.load(SeqCst));
        kept.writes.retain(|(_, version)| *version > needed_after.max(lost_up_to));
        kept.writes.shrink_to(2 * kept.writes.len());
        self.keys.fetch_sub(before - kept.writes.len(), Relaxed);
        kept.writes.sort();
    }

    /// Replaces one follower's start. `None` stands for a follower that comes or goes.
    fn replace_start(&self, old: Option<Version>, new: Option<Version>) {
        let kept = &mut *self.kept.lock();
        if let Some(old) = old {
            let place = kept.starts.iter().position(|&start| start == old);
            kept.starts.swap_remove(place.expect("a follower is listed"));
        }
        kept.starts.extend(new);
        self.followers.store(kept.starts.len(), SeqCst);
        if new.is_none() {
            self.tidy(kept);
        }
    }
}

impl<V: Value> Snapshot<V> {
    /// Starts the trail, from this snapshot on if the queue still has the commits since.
    ///
    /// A follower announces itself and then looks at the queue; a committer appends its record and
    /// then looks for followers. So every commit after the one that it finds there is noted.
    pub fn follow(&self) -> Follower<V> {
        let (memory, guard) = (self.memory(), &pin());
        let Memory { trail, queue, .. } = &**memory;
        trail.replace_start(None, Some(Version::NEWEST));
        let last = memory.catch_up(self.lease(), guard).stamp.version;
        let oldest = queue.oldest(guard);
        let start = oldest.stamp.version.max(self.version()).min(last);
        oldest
            .successors_up_to(last)
            .filter(|record| record.stamp.version > start && record.is_accepted())
            .for_each(|record| trail.push(record));
        trail.replace_start(Some(Version::NEWEST), Some(start));
        Follower { memory: memory.clone(), start }
    }
}

impl<V: Value> Drop for Follower<V> {
    fn drop(&mut self) {
        self.memory.trail.replace_start(Some(self.start), None);
    }
}
