//! The keys that have deadlines, in the order of those.
//!
//! The engine deletes nothing by itself. It knows which keys are due, and stops a transaction from
//! reading one that should be gone. Whoever installs a version notes here how it changes the key's
//! deadline. Those notes are counts, so they add up to the same in any order.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::Version;
use crate::key::Key;

/// A key, after its deadline.
pub type Due = (u64, Key);
/// Adds one to the count of a key at a deadline, or takes one away.
pub(super) type Note = (Due, i8);

const NEVER: u64 = u64::MAX;

pub(crate) struct Deadlines<V> {
    tracker: OnceLock<Tracker<V>>,
    /// No later than any deadline in `index` and `notes`. Written under the lock on `notes`.
    earliest: AtomicU64,
    /// The newest version that took a deadline away. Raised before its notes are posted.
    last_removal: AtomicU64,
    notes: Mutex<Vec<Note>>,
    /// Locked before `notes`. A count is 1, unless a note has overtaken an earlier one.
    index: Mutex<BTreeMap<Due, i32>>,
}

struct Tracker<V> {
    deadline_of: fn(&V) -> Option<u64>,
    on_earlier: Box<dyn Fn() + Send + Sync>,
}

impl<V> Deadlines<V> {
    pub(super) fn new() -> Self {
        let (tracker, last_removal, notes, index) = Default::default();
        Self { tracker, earliest: AtomicU64::new(NEVER), last_removal, notes, index }
    }

    pub fn track(
        &self,
        deadline_of: fn(&V) -> Option<u64>,
        on_earlier: Box<dyn Fn() + Send + Sync>,
    ) {
        let tracker = Tracker { deadline_of, on_earlier };
        assert!(self.tracker.set(tracker).is_ok(), "deadlines are tracked only once");
    }

    #[inline]
    pub fn of(&self, value: Option<&V>) -> Option<u64> {
        (self.tracker.get()?.deadline_of)(value?)
    }

    /// No key has an earlier deadline than this, though the one that had it may be gone.
    #[inline]
    pub fn earliest(&self) -> Option<u64> {
        Some(self.earliest.load(SeqCst)).filter(|&earliest| earliest != NEVER)
    }

    /// Adds to `notes` what it means that `key` goes from the value `old` to `new`.
    #[inline]
    pub(super) fn compare(
        &self,
        key: &Key,
        old: Option<&V>,
        new: Option<&V>,
        notes: &mut Vec<Note>,
    ) {
        let (old, new) = (self.of(old), self.of(new));
        if old != new {
            notes.extend(old.map(|deadline| ((deadline, key.clone()), -1)));
            notes.extend(new.map(|deadline| ((deadline, key.clone()), 1)));
        }
    }

    pub fn last_removal(&self) -> u64 {
        self.last_removal.load(SeqCst)
    }

    pub(super) fn post(&self, version: Version, mut new: Vec<Note>) {
        if new.iter().any(|(_, change)| *change < 0) {
            self.last_removal.fetch_max(version.0, SeqCst);
        }
        let (earliest, mut notes) = (earliest_added(&new), self.notes.lock());
        notes.append(&mut new);
        let is_earlier = self.earliest.fetch_min(earliest, SeqCst) > earliest;
        drop(notes);
        if is_earlier && let Some(tracker) = self.tracker.get() {
            (tracker.on_earlier)();
        }
    }

    /// Moves the notes into the index.
    pub fn settle(&self) {
        let mut index = self.index.lock();
        let taken = std::mem::take(&mut *self.notes.lock());
        for (due, change) in taken {
            match index.entry(due) {
                Entry::Occupied(count) if *count.get() == -i32::from(change) => _ = count.remove(),
                entry => *entry.or_default() += i32::from(change),
            }
        }
        let first = index.first_key_value().map_or(NEVER, |((deadline, _), _)| *deadline);
        let notes = self.notes.lock();
        self.earliest.store(first.min(earliest_added(&notes)), SeqCst);
    }

    /// Up to `limit` of the keys whose deadline is no later than `now`, from beyond `after` on.
    pub fn due(&self, now: u64, after: Option<&Due>, limit: usize) -> Vec<Due> {
        self.settle();
        let index = self.index.lock();
        let later = index.range((after.map_or(Unbounded, Excluded), Unbounded)).map(|(due, _)| due);
        later.take_while(|(deadline, _)| *deadline <= now).take(limit).cloned().collect()
    }

    /// How many keys had a deadline when the notes were last settled.
    pub fn count(&self) -> usize {
        self.index.lock().len()
    }
}

fn earliest_added(notes: &[Note]) -> u64 {
    let added = notes.iter().filter(|(_, change)| *change > 0);
    added.map(|((deadline, _), _)| *deadline).min().unwrap_or(NEVER)
}
