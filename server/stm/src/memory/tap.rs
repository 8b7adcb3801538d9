//! The memory's side of a feed: copying out the writes to one span of keys, in commit order.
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
use super::{Memory, Value, Version, Write, WriteSet};
use crate::key::Key;
use crate::range::Span;
use crate::sync::{Guard, SegQueue};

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

/// The changes that one commit made within the span.
pub(crate) struct Posting<V> {
    pub version: Version,
    pub changes: SmallVec<[Change<V>; 1]>,
}

pub(super) struct Tap<V> {
    /// Set when a feed is attached.
    span: OnceLock<Span>,
    postings: SegQueue<Posting<V>>,
    /// The newest version that was posted. Helpers raise it after their push.
    last_posted: CachePadded<AtomicVersion>,
}

impl<V: Value> Tap<V> {
    pub fn new() -> Self {
        let last_posted = CachePadded::new(AtomicVersion::default());
        Self { span: OnceLock::new(), postings: SegQueue::new(), last_posted }
    }
}

impl<V: Value> Memory<V> {
    pub fn attach_tap(&self, span: Span) {
        assert!(self.tap.span.set(span).is_ok(), "a store has only one feed");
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
            && record.with_writes(|writes| writes_within(record, writes, span).next().is_some())
            && self.last_posted() < record.stamp.version
        {
            record.with_writes(|writes| self.post_changes(record, writes, span, lease, guard));
        }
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
        let version = record.stamp.version;
        self.tap.postings.push(Posting { version, changes });
        self.tap.last_posted.raise(version);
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
