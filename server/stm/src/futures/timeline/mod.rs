//! The writes and notes of one run's parts, by position.
//!
//! Parts are only ever added, though not in order of position, and a reader names how many it has been
//! shown, so what it sees stays the same while others are placed.

mod notes;
mod writes;

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashTable;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

pub(crate) use self::notes::{Fact, Note};
use self::writes::{KeyWrites, Slot};
use super::filter::Filter;
use super::{FutureId, HashMap};
use crate::key::Key;
use crate::memory::{Value, Write};

/// A place in a run's program order.
pub(crate) type Position = u32;

/// While a large part is added, waiting readers are let in after this many writes.
const WRITES_PER_TURN: usize = 64;

/// Added to by one thread at a time, under its scope's lock.
pub(super) struct Timeline<V>(RwLock<Contents<V>>);

/// What a reader sees: those of the first `parts` parts that lie before `position`.
#[derive(Clone, Copy)]
pub(super) struct Horizon {
    pub position: Position,
    parts: u32,
    /// Two horizons with one position and one revision see the same writes.
    pub revision: u32,
}

pub(super) struct Contents<V> {
    parts: Vec<Part<V>>,
    /// The parts that are wholly indexed.
    complete_parts: u32,
    revision: u32,
    keys: HashTable<KeyWrites>,
    filter: Option<Filter>,
    /// Built by the first scan, and kept up from then on.
    ordered: Option<BTreeSet<Key>>,
    notes: Vec<(u32, Note)>,
    /// Indexes into `notes`.
    notes_by_future: HashMap<FutureId, SmallVec<[u32; 2]>>,
}

struct Part<V> {
    position: Position,
    /// From this position on the part is undone, having been in a nested transaction that failed.
    until: Position,
    writes: Option<Arc<Vec<Write<V>>>>,
}

impl<V: Value> Timeline<V> {
    pub fn new() -> Self {
        Self(RwLock::new(Contents {
            parts: Vec::new(),
            complete_parts: 0,
            revision: 0,
            keys: HashTable::new(),
            filter: None,
            ordered: None,
            notes: Vec::new(),
            notes_by_future: HashMap::default(),
        }))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Contents<V>> {
        self.0.read()
    }

    /// Like `read`, for a caller that goes on to scan.
    pub fn read_ordered(&self) -> RwLockReadGuard<'_, Contents<V>> {
        let contents = self.0.read();
        if contents.ordered.is_some() {
            return contents;
        }
        drop(contents);
        let mut contents = self.0.write();
        contents.order_keys();
        RwLockWriteGuard::downgrade(contents)
    }

    /// Adds a part. `early` says that some horizon may already lie beyond its position.
    pub fn add(
        &self,
        position: Position,
        until: Position,
        early: bool,
        writes: Option<&Arc<Vec<Write<V>>>>,
        notes: impl Iterator<Item = Note>,
    ) {
        let mut contents = self.0.write();
        let part = contents.parts.len() as u32;
        let writes = writes.filter(|writes| !writes.is_empty());
        contents.parts.push(Part { position, until, writes: writes.cloned() });
        for note in notes {
            contents.add_note(part, note);
        }
        if let Some(writes) = writes {
            contents.make_room(writes.len());
            for (index, write) in writes.iter().enumerate() {
                contents.add_write(Slot { part, index: index as u32 }, write);
                if index % WRITES_PER_TURN == WRITES_PER_TURN - 1 {
                    RwLockWriteGuard::bump(&mut contents);
                }
            }
            contents.revision += u32::from(early);
        }
        contents.complete_parts = part + 1;
    }

    /// Hides the parts from position `from` on, which were all added after the first `since`, from
    /// readers at `until` and beyond.
    pub fn undo(&self, since: usize, from: Position, until: Position) {
        for part in &mut self.0.write().parts[since..] {
            if part.position >= from {
                part.until = part.until.min(until);
            }
        }
    }
}

impl<V: Value> Contents<V> {
    pub fn len(&self) -> usize {
        self.parts.len()
    }

    /// A horizon that sees all that is now before `position`.
    pub fn horizon(&self, position: Position) -> Horizon {
        Horizon { position, parts: self.complete_parts, revision: self.revision }
    }

    #[inline]
    fn is_visible(&self, part: u32, horizon: Horizon) -> bool {
        part < horizon.parts && self.parts[part as usize].is_live_at(horizon.position)
    }
}

impl<V> Part<V> {
    #[inline]
    fn is_live_at(&self, position: Position) -> bool {
        self.position < position && position < self.until
    }
}
