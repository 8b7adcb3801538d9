//! The memory's side of a commit log: handing commits over, and taking back those that it lost.
//!
//! With a log, a commit is *ordered* once its version is published, and *visible* once the log has it.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::sync::Unparker;

use super::queue::Record;
use super::{Footprint, Memory, MemoryRef, Snapshot, Ticket, Value, Version, Write, WriteSet};
use crate::key::Key;
use crate::range::Range;
use crate::sync::{AtomicBool, SegQueue};

/// An ordered commit, for a log to store or a feed to deliver. Clones share its writes.
#[derive(Clone)]
pub struct Entry<V> {
    version: Version,
    writes: WriteSet<V>,
    late_writes: Vec<Write<V>>,
}

impl<V> Entry<V> {
    /// The version that the commit created.
    pub fn version(&self) -> u64 {
        self.version.0
    }

    /// Each key with its new value, or `None` if it was deleted. Where a key stands twice, the last
    /// wins. There are none if the commit was refused after it had taken a version.
    pub fn writes(&self) -> impl Iterator<Item = (&[u8], Option<&V>)> {
        self.writes
            .iter()
            .chain(self.late_writes.iter().rev())
            .map(|write| (&*write.key.key, write.value.as_ref()))
    }

    /// How many [`writes`](Self::writes) there are.
    pub fn write_count(&self) -> usize {
        self.writes.len() + self.late_writes.len()
    }

    /// The [`writes`](Self::writes) in `range`, found by binary search. They are in key order, but
    /// for those of [`put_at_commit`](crate::Txn::put_at_commit), which come last.
    pub fn writes_in<'e>(
        &'e self,
        range: &'e Range,
    ) -> impl Iterator<Item = (&'e [u8], Option<&'e V>)> {
        let (start, end) = (range.start_key(), range.end_key());
        let is_below_end = move |write: &&Write<V>| end.is_none_or(|end| &*write.key.key < end);
        let late = self.late_writes.iter().rev().filter(move |write| &*write.key.key >= start);
        let sorted = self.writes.starting_at(start).take_while(is_below_end);
        sorted.chain(late.filter(is_below_end)).map(|write| (&*write.key.key, write.value.as_ref()))
    }

    /// What the commit wrote to `key`, if anything: a value, or `None` for a deletion.
    pub fn write_of(&self, key: &[u8]) -> Option<Option<&V>> {
        let late = self.late_writes.iter().find(|write| &*write.key.key == key);
        late.or_else(|| self.writes.get(&Key::new(key))).map(|write| write.value.as_ref())
    }

    /// The keys of its [`writes`](Self::writes).
    #[inline]
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.writes.iter().chain(&self.late_writes).map(|write| &write.key.key)
    }

    /// Whether it wrote any of `reads`.
    pub(crate) fn meets(&self, reads: &Footprint) -> bool {
        reads.meets(&self.writes, 0)
            || self.late_writes.iter().any(|write| reads.contains(write.key.probe()))
    }
}

impl<V: Value> Entry<V> {
    pub(super) fn of(record: &Record<V>) -> Self {
        let accepted = Some(record).filter(|record| record.is_accepted());
        Self {
            version: record.stamp.version,
            writes: accepted.map(|it| it.with_writes(WriteSet::clone)).unwrap_or_default(),
            late_writes: accepted.map(|it| it.late_writes().to_vec()).unwrap_or_default(),
        }
    }
}

pub(super) struct Outbox<V> {
    /// Set when a log is attached.
    consumer: OnceLock<Unparker>,
    /// Whoever passes a record pushes its entry, so they are not quite in order.
    entries: SegQueue<Entry<V>>,
    /// Set by the log's thread while it need not be woken for an entry. Whoever wakes it clears it.
    is_dozing: std::sync::atomic::AtomicBool,
    /// Set and cleared by the log's thread.
    is_refusing: AtomicBool,
    /// A transaction with an older snapshot may not write. Raised by the log's thread while it refuses.
    epoch_start: std::sync::atomic::AtomicU64,
}

impl<V: Value> Outbox<V> {
    pub fn new() -> Self {
        Self {
            consumer: OnceLock::new(),
            entries: SegQueue::new(),
            is_dozing: false.into(),
            is_refusing: AtomicBool::new(false),
            epoch_start: 0.into(),
        }
    }

    pub fn is_attached(&self) -> bool {
        self.consumer.get().is_some()
    }

    pub fn refuses(&self, ticket: Ticket) -> bool {
        self.is_attached() && ticket != Ticket::FIRST_IN_LINE && self.is_refusing.load(SeqCst)
    }

    #[inline]
    pub fn is_outdated(&self, snapshot: Version) -> bool {
        snapshot.0 < self.epoch_start.load(SeqCst)
    }

    pub fn post(&self, record: &Record<V>) {
        if let Some(consumer) = self.consumer.get() {
            self.entries.push(Entry::of(record));
            if !self.is_dozing.load(SeqCst) {
                consumer.unpark();
            }
        }
    }
}

impl<V: Value> MemoryRef<V> {
    /// Holds back visibility from now on. Returns the visible version, which is at least `floor`.
    pub fn attach_log(&self, consumer: Unparker, floor: Version) -> Version {
        assert!(self.outbox.consumer.set(consumer).is_ok(), "a store has only one journal");
        // A round of the collector must not span this, or it might not keep what stays visible.
        self.index.without_collector(|| self.registry.hold_back());
        let version =
            self.commit_unconditionally(&Snapshot::new(self), &WriteSet::default(), floor);
        self.reveal(version);
        version
    }

    /// Returns a version after which no commit is accepted, if `is_refusing`.
    pub fn set_refusing(&self, is_refusing: bool) -> Version {
        self.outbox.is_refusing.store(is_refusing, SeqCst);
        self.finish_commit_in_flight()
    }
}

impl<V: Value> Memory<V> {
    pub fn next_entry(&self) -> Option<Entry<V>> {
        self.outbox.entries.pop()
    }

    pub fn set_dozing(&self, is_dozing: bool) {
        self.outbox.is_dozing.store(is_dozing, SeqCst);
    }

    pub fn is_dozing(&self) -> bool {
        self.outbox.is_dozing.load(SeqCst)
    }

    pub fn end_doze(&self) {
        if self.is_dozing() && self.outbox.is_dozing.swap(false, SeqCst) {
            self.outbox.consumer.get().inspect(|consumer| consumer.unpark());
        }
    }

    pub fn is_refusing(&self) -> bool {
        self.outbox.refuses(Ticket::NONE)
    }

    pub fn epoch_start(&self) -> Version {
        Version(self.outbox.epoch_start.load(SeqCst))
    }

    pub fn set_epoch_start(&self, version: Version) {
        self.outbox.epoch_start.store(version.0, SeqCst);
    }

    /// Lets readers see everything up to `version`.
    pub fn reveal(&self, version: Version) {
        self.registry.reveal(version);
    }

    /// The version that a reader's snapshot would have now.
    pub fn visible_version(&self) -> Version {
        self.registry.visible()
    }
}
