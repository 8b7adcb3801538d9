//! The memory's side of a feed: copying out the writes to one span of keys, in commit order. While
//! the tap is *wide* it also posts every commit whole, which shares the writes and copies none.
//!
//! Every helper of a commit posts it before writing it back, unless another has. So a commit is
//! posted before the next one exists, and its first copy was made while the boxes were unchanged.
//! Racing helpers may post further copies, at any later time, which the feed drops.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;
use smallvec::SmallVec;

use super::order::AtomicVersion;
use super::queue::Record;
use super::registry::Lease;
use super::{Entry, Memory, MemoryRef, Value, Version, Write, WriteSet};
use crate::key::Key;
use crate::range::Span;
use crate::sync::{AtomicUsize, Guard, SegQueue};

/// What a commit did to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change<V> {
    /// The key that was written.
    pub key: Key,
    /// The key's new value, or `None` if it was deleted.
    pub value: Option<V>,
    /// Whether the key had a value just before the commit.
    pub was_present: bool,
}

/// One commit on its way to the feed.
pub(crate) struct Posting<V> {
    pub version: Version,
    /// What it did within the span.
    pub changes: SmallVec<[Change<V>; 1]>,
    /// All its writes, if the tap was wide.
    pub whole: Option<Entry<V>>,
}

pub(super) struct Tap<V> {
    /// Set when a feed is attached.
    span: OnceLock<Span>,
    /// A part of `span` where a new value for a present key is not worth a posting.
    quiet: OnceLock<Span>,
    /// How many want the tap to be wide.
    widenings: AtomicUsize,
    /// What a committer calls once its commit is posted and published.
    alarm: OnceLock<Box<dyn Fn() + Send + Sync>>,
    postings: SegQueue<Posting<V>>,
    /// The newest version that was posted. Helpers raise it after their push.
    last_posted: CachePadded<AtomicVersion>,
}

impl<V: Value> Tap<V> {
    pub fn new() -> Self {
        Self {
            span: OnceLock::new(),
            quiet: OnceLock::new(),
            widenings: AtomicUsize::new(0),
            alarm: OnceLock::new(),
            postings: SegQueue::new(),
            last_posted: CachePadded::new(AtomicVersion::default()),
        }
    }
}

impl<V: Value> MemoryRef<V> {
    /// Returns a version after which every commit is posted whole, until `narrow_tap`.
    pub fn widen_tap(&self) -> Version {
        self.tap.widenings.fetch_add(1, SeqCst);
        // Any later record is appended after the count was raised, so all its helpers see that.
        self.finish_commit_in_flight()
    }
}

impl<V: Value> Memory<V> {
    pub fn attach_tap(&self, span: Span) {
        assert!(self.tap.span.set(span).is_ok(), "a store has only one feed");
    }

    pub fn ignore_overwrites(&self, span: Span) {
        assert!(self.tap.quiet.set(span).is_ok(), "a feed ignores only one range");
    }

    pub fn narrow_tap(&self) {
        self.tap.widenings.fetch_sub(1, SeqCst);
    }

    pub fn set_alarm(&self, alarm: Box<dyn Fn() + Send + Sync>) {
        assert!(self.tap.alarm.set(alarm).is_ok(), "a feed has only one alarm");
    }

    /// To be called by the committer of `version`, once that is published.
    #[inline]
    pub fn ring_if_posted(&self, version: Version) {
        if let Some(alarm) = self.tap.alarm.get()
            && self.last_posted() >= version
        {
            alarm();
        }
    }

    #[inline]
    pub fn last_posted(&self) -> Version {
        self.tap.last_posted.load(SeqCst)
    }

    pub fn next_posting(&self) -> Option<Posting<V>> {
        self.tap.postings.pop()
    }

    /// To be called by each helper of an accepted `record`, before it writes anything back.
    #[inline]
    pub(super) fn post_to_feed(&self, record: &Record<V>, lease: &Lease, guard: &Guard) {
        if let Some(span) = self.tap.span.get()
            && (self.is_tap_wide()
                || record.with_writes(|it| writes_within(record, it, span).next().is_some()))
            && self.last_posted() < record.stamp.version
        {
            record.with_writes(|writes| self.post_changes(record, writes, span, lease, guard));
        }
    }

    #[inline]
    fn is_tap_wide(&self) -> bool {
        self.tap.widenings.load(SeqCst) > 0
    }

    fn post_changes(
        &self,
        record: &Record<V>,
        writes: &WriteSet<V>,
        span: &Span,
        lease: &Lease,
        guard: &Guard,
    ) {
        let changes = writes_within(record, writes, span).map(|write| {
            let vbox = self.index.get(write.key.probe(), guard);
            let was_present = vbox.is_some_and(|vbox| vbox.read(Version::NEWEST, lease).is_some());
            Change { key: write.key.key.clone(), value: write.value.clone(), was_present }
        });
        let mut changes: SmallVec<[_; 1]> = changes.collect();
        // Where a key stands twice the first wins, and the sort is stable.
        changes.sort_by(|left, right| left.key.cmp(&right.key));
        changes.dedup_by(|later, earlier| later.key == earlier.key);
        if let Some(quiet) = self.tap.quiet.get() {
            changes.retain(|it| !(it.was_present && it.value.is_some() && quiet.contains(&it.key)));
        }
        let version = record.stamp.version;
        let whole = self.is_tap_wide().then(|| Entry::of(record));
        if whole.is_some() || !changes.is_empty() {
            self.tap.postings.push(Posting { version, changes, whole });
            self.tap.last_posted.raise(version);
        }
    }
}

/// The late writes come first.
#[inline]
fn writes_within<'r, V: Value>(
    record: &'r Record<V>,
    writes: &'r WriteSet<V>,
    span: &'r Span,
) -> impl Iterator<Item = &'r Write<V>> {
    let late = record.late_writes().iter().filter(|write| span.contains(&write.key.key));
    late.chain(writes.within(span))
}
