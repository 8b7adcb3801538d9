//! Committing in the past.
//!
//! A transaction whose reads were first overtaken at version *u* can take its place just before *u*,
//! if nobody from *u* on has read or written what it writes. Its versions are then visible from *u*:
//! a running snapshot that has not read those keys yet will see them when it does. It began before
//! *u* committed, so the order stays true to real time.
//!
//! The price is that readers leave marks. Keys share marks, which can only refuse a commit that
//! could have been backdated.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use super::order::AtomicVersion;
use super::queue::Record;
use super::registry::Lease;
use super::stamps::Stamps;
use super::vbox::VBox;
use super::{Memory, Reads, Value, Version};
use crate::key::{Key, Probe};
use crate::range::Span;
use crate::sync::{AtomicUsize, Guard};

/// A commit that read more keys or spans than this marks everything at once.
const MAX_MARKED_READS: usize = 256;

/// For each key, the latest place in the serial order at which anyone may have read it.
pub(super) struct ReadMarks {
    keys: Stamps,
    /// Scans mark whole groups of keys, by first byte.
    groups: [AtomicVersion; 256],
    everything: AtomicVersion,
    /// How many committers are trying a backdated record. While none is, readers ignore the queue.
    in_flight: CachePadded<AtomicUsize>,
}

/// Keeps readers watching the queue until it is dropped.
pub(super) struct Announcement<'a>(&'a AtomicUsize);

impl Drop for Announcement<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

/// What a commit read, in a form that costs little to keep in its record.
pub(super) enum ReadSummary {
    Few { hashes: Vec<u64>, spans: Vec<Span> },
    Many,
}

impl ReadSummary {
    pub fn of(reads: &Reads) -> Self {
        let (mut hashes, mut spans) = (Vec::new(), Vec::new());
        let is_few = reads.all_keys(&mut |key| {
            hashes.push(key.hash);
            hashes.len() <= MAX_MARKED_READS
        }) && reads.all_spans(&mut |span| {
            spans.push(span.clone());
            spans.len() <= MAX_MARKED_READS
        });
        if is_few { Self::Few { hashes, spans } } else { Self::Many }
    }
}

fn group_of(key: &[u8]) -> usize {
    key.first().map_or(0, |&byte| usize::from(byte))
}

impl ReadMarks {
    pub fn new() -> Self {
        Self {
            keys: Stamps::new(),
            groups: std::array::from_fn(|_| AtomicVersion::default()),
            everything: AtomicVersion::default(),
            in_flight: CachePadded::new(AtomicUsize::new(0)),
        }
    }

    /// Comes before appending a backdated record.
    pub fn announce(&self) -> Announcement<'_> {
        self.in_flight.fetch_add(1, SeqCst);
        Announcement(&self.in_flight)
    }

    /// A writer's reads count at its commit, not at its snapshot. They are marked once the record is
    /// accepted, so that they do not stand in its own way.
    pub fn mark_commit<V: Value>(&self, record: &Record<V>) {
        let version = record.stamp.visible_from;
        let Some(ReadSummary::Few { hashes, spans }) = &record.reads else {
            return self.mark_everything(version);
        };
        hashes.iter().for_each(|&hash| self.keys.raise(hash, version));
        spans.iter().for_each(|span| self.mark_span(span, version));
    }

    pub fn mark_everything(&self, version: Version) {
        self.everything.raise(version);
    }

    fn mark_span(&self, span: &Span, version: Version) {
        let group = |bound: &std::ops::Bound<Key>, otherwise| match bound {
            Included(key) | Excluded(key) => group_of(key),
            Unbounded => otherwise,
        };
        let groups = self.groups.get(group(&span.low, 0)..=group(&span.high, 255));
        for mark in groups.into_iter().flatten().filter(|mark| mark.load(SeqCst) < version) {
            mark.raise(version);
        }
    }

    fn last_read(&self, key: Probe<'_>) -> Version {
        let scanned = self.groups[group_of(key.bytes)].load(SeqCst);
        self.keys.get(key.hash).max(scanned).max(self.everything.load(SeqCst))
    }
}

impl<V: Value> Memory<V> {
    /// Comes before every read of `key` at the lease's version.
    #[inline]
    pub(super) fn mark_key(&self, key: Probe<'_>, lease: &Lease, guard: &Guard) {
        if let Some(marks) = &self.read_marks {
            marks.keys.raise(key.hash, lease.version());
            self.finish_backdated(marks, lease, guard);
        }
    }

    /// Comes before every scan of `span` at the lease's version.
    pub(super) fn mark_span(&self, span: &Span, lease: &Lease, guard: &Guard) {
        if let Some(marks) = &self.read_marks {
            marks.mark_span(span, lease.version());
            self.finish_backdated(marks, lease, guard);
        }
    }

    /// A record that was judged before the reader's mark must be wholly there before the read.
    #[inline]
    fn finish_backdated(&self, marks: &ReadMarks, lease: &Lease, guard: &Guard) {
        if marks.in_flight.load(SeqCst) > 0 {
            let finished = self.queue.finished(guard);
            if finished.next().is_some_and(Record::is_backdated) {
                self.finish_next(finished, lease, guard);
            }
        }
    }

    /// Whether nobody has read or written the record's keys since the place that it asks for.
    pub(super) fn may_backdate(&self, record: &Record<V>, guard: &Guard) -> bool {
        let Some(marks) = &self.read_marks else { return false };
        let before = record.stamp.visible_from.minus(1);
        let writes = record.small_writes().expect("a large commit is not backdated");
        writes.map(|write| write.key.probe()).all(|key| {
            // Deleting an absent key leaves no version, so without a box only the stamp can tell.
            let is_untouched =
                |vbox: VBox<'_, V>| !vbox.changed_after(before) && !vbox.is_retired();
            marks.last_read(key) <= before
                && (self.written.get(key.hash) <= before
                    || self.index.get(key, guard).is_some_and(is_untouched))
        })
    }
}
