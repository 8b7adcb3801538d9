//! The memory's side of a commit log: handing commits over, and taking back those that it lost.
//!
//! With a log, a commit is *ordered* once it is written back, and *visible* once the log has it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::sync::Unparker;

use super::queue::Record;
use super::reservations::FIRST_IN_LINE;
use super::vbox::Stamp;
use super::{Memory, Snapshot, Value, Write};
use crate::sync::{AtomicBool, SegQueue, pin};

/// An ordered commit, for a log to store.
#[derive(Clone)]
pub struct Entry<V> {
    version: u64,
    writes: Option<Arc<Vec<Write<V>>>>,
    late_writes: Vec<Write<V>>,
}

impl<V> Entry<V> {
    /// The version that the commit created.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Each key with its new value, or `None` if it was deleted. Where a key stands twice, the last
    /// wins. There are none if the commit was refused after it had taken a version.
    pub fn writes(&self) -> impl Iterator<Item = (&[u8], Option<&V>)> {
        let writes = self.writes.iter().flat_map(|writes| writes.iter());
        writes
            .chain(self.late_writes.iter().rev())
            .map(|write| (&*write.key.key, write.value.as_ref()))
    }
}

pub(super) struct Outbox<V> {
    /// Set when a log is attached.
    consumer: OnceLock<Unparker>,
    /// Whoever passes a record pushes its entry, so they are not quite in order.
    entries: SegQueue<Entry<V>>,
    /// Set and cleared by the log's thread.
    is_refusing: AtomicBool,
}

impl<V: Value> Outbox<V> {
    pub fn new() -> Self {
        Self {
            consumer: OnceLock::new(),
            entries: SegQueue::new(),
            is_refusing: AtomicBool::new(false),
        }
    }

    pub fn is_attached(&self) -> bool {
        self.consumer.get().is_some()
    }

    pub fn refuses(&self, ticket: u64) -> bool {
        self.is_attached() && ticket != FIRST_IN_LINE && self.is_refusing.load(SeqCst)
    }

    pub fn post(&self, record: &Record<V>) {
        if let Some(consumer) = self.consumer.get() {
            let parts = record.is_accepted().then(|| record.parts());
            self.entries.push(Entry {
                version: record.stamp.version,
                writes: parts.map(|(writes, _)| Arc::clone(writes)),
                late_writes: parts.map(|(_, late)| late.to_vec()).unwrap_or_default(),
            });
            consumer.unpark();
        }
    }
}

impl<V: Value> Memory<V> {
    /// Holds back visibility from now on. Returns the visible version, which is at least `floor`.
    pub fn attach_log(self: &Arc<Self>, consumer: Unparker, floor: u64) -> u64 {
        assert!(self.outbox.consumer.set(consumer).is_ok(), "a store has only one journal");
        // A round of the collector must not span this, or it might not keep what stays visible.
        self.index.without_collector(|| self.registry.hold_back());
        let version = self.commit_unconditionally(Vec::new(), floor);
        self.reveal(version);
        version
    }

    pub fn next_entry(&self) -> Option<Entry<V>> {
        self.outbox.entries.pop()
    }

    /// Lets readers see everything up to `version`.
    pub fn reveal(&self, version: u64) {
        self.registry.reveal(version);
    }

    /// The version that a reader's snapshot would have now.
    pub fn visible_version(&self) -> u64 {
        self.registry.visible()
    }

    /// Returns a version after which no commit is accepted, if `is_refusing`.
    pub fn set_refusing(self: &Arc<Self>, is_refusing: bool) -> u64 {
        self.outbox.is_refusing.store(is_refusing, SeqCst);
        let snapshot = Snapshot::new(self);
        self.catch_up(snapshot.lease(), true, &pin()).map_or(0, |last| last.stamp.version)
    }

    /// Commits, whatever is reserved or refused, at a version no lower than `floor`.
    pub fn commit_unconditionally(self: &Arc<Self>, writes: Vec<Write<V>>, floor: u64) -> u64 {
        let (snapshot, guard, writes) = (Snapshot::new(self), &pin(), Arc::new(writes));
        loop {
            let last =
                self.catch_up(snapshot.lease(), true, guard).expect("it may help any commit");
            let version = floor.max(last.stamp.version + 1);
            let stamp = Stamp { version, visible_from: version };
            if last
                .append(Record::new(stamp, FIRST_IN_LINE, Arc::clone(&writes), Vec::new()))
                .is_some()
            {
                self.finish_next(last, snapshot.lease(), guard);
                return version;
            }
        }
    }
}
