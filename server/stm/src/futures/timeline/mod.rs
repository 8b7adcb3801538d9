//! The writes and notes of one run's parts, by position.
//!
//! Parts are only ever added, though not in order of position, and a reader names how many it has been
//! shown, so what it sees stays the same while others are placed.

mod lane;
mod loose;
mod notes;
mod writes;

use std::sync::atomic::AtomicUsize;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use self::lane::Lane;
use self::loose::Loose;
pub(crate) use self::notes::{Fact, Note};
use super::filter::Filter;
use super::{FutureId, HashMap};
use crate::key::Probe;
use crate::memory::{Piece, Value, Write, WriteSet};
use crate::range::Span;

/// A place in a run's program order.
pub(crate) type Position = u32;

/// Orders the parts of a timeline: of two writes of a key, the one with the higher rank counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    pub position: Position,
    part: u32,
}

/// Added to by one thread at a time, under its scope's lock.
pub(super) struct Timeline<V>(RwLock<Contents<V>>);

/// What a reader sees: those of the first `parts` parts that lie before `position`.
#[derive(Clone, Copy)]
pub(super) struct Horizon {
    pub position: Position,
    pub parts: u32,
    /// Two horizons with one position and one revision see the same writes.
    pub revision: u32,
    /// How many writes those parts have, seen or not.
    pub writes: usize,
}

/// A write that a horizon sees.
pub(super) struct Found<'a, V> {
    pub rank: Rank,
    pub write: &'a Write<V>,
}

pub(super) struct Contents<V> {
    parts: Parts<V>,
    /// The parts that are wholly indexed, and how many writes they have.
    complete_parts: u32,
    complete_writes: usize,
    revision: u32,
    lanes: Vec<Lane<V>>,
    lane_writes: usize,
    loose: Loose<V>,
    filter: Option<Filter>,
    filters_lanes: bool,
    /// The look-ups that the filter could not answer, until it covers the lanes.
    lane_searches: AtomicUsize,
    notes: Vec<(u32, Note)>,
    /// Indexes into `notes`.
    notes_by_future: HashMap<FutureId, SmallVec<[u32; 2]>>,
}

/// In the order added.
struct Parts<V>(Vec<Part<V>>);

struct Part<V> {
    position: Position,
    /// From this position on the part is undone, having been in a nested transaction that failed.
    until: Position,
    writes: WriteSet<V>,
}

/// Some consecutive writes of one part.
struct Stretch<V> {
    part: u32,
    piece: Piece<V>,
}

impl<V: Value> Timeline<V> {
    pub fn new() -> Self {
        Self(RwLock::new(Contents {
            parts: Parts(Vec::new()),
            complete_parts: 0,
            complete_writes: 0,
            revision: 0,
            lanes: Vec::new(),
            lane_writes: 0,
            loose: Loose::new(),
            filter: None,
            filters_lanes: false,
            lane_searches: AtomicUsize::new(0),
            notes: Vec::new(),
            notes_by_future: HashMap::default(),
        }))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Contents<V>> {
        self.0.read()
    }

    /// Like `read`, for a caller that goes on to scan `span`.
    pub fn read_for(&self, span: &Span) -> RwLockReadGuard<'_, Contents<V>> {
        let contents = self.0.read();
        if contents.loose.is_ordered_for(span) {
            return contents;
        }
        drop(contents);
        let mut contents = self.0.write();
        let Contents { loose, parts, .. } = &mut *contents;
        loose.order(parts);
        RwLockWriteGuard::downgrade(contents)
    }

    /// Like `read`, for a caller that goes on to look up so many keys.
    pub fn read_for_keys(&self, keys: usize) -> RwLockReadGuard<'_, Contents<V>> {
        let contents = self.0.read();
        if !contents.loose.should_index(keys) {
            return contents;
        }
        drop(contents);
        let mut contents = self.0.write();
        let Contents { loose, parts, .. } = &mut *contents;
        loose.index(parts);
        RwLockWriteGuard::downgrade(contents)
    }

    /// The value of the last write of `key` that `horizon` sees.
    pub fn get(&self, key: Probe<'_>, horizon: Horizon) -> Option<Option<V>> {
        let contents = self.read_for_keys(0);
        let value = contents.get(key, horizon).map(|found| found.write.value.clone());
        if contents.should_filter_lanes() {
            drop(contents);
            self.0.write().filter_lanes();
        }
        value
    }

    /// Adds a part. `early` says that some horizon may already lie beyond its position.
    pub fn add(
        &self,
        position: Position,
        until: Position,
        early: bool,
        writes: &WriteSet<V>,
        notes: impl Iterator<Item = Note>,
    ) {
        let mut contents = self.0.write();
        let part = contents.len() as u32;
        contents.parts.0.push(Part { position, until, writes: writes.clone() });
        for note in notes {
            contents.add_note(part, note);
        }
        for piece in writes.pieces() {
            let loose_run = &mut 0;
            let mut added = contents.add_writes(part, piece, 0, loose_run);
            while added < piece.len() {
                // Scattered writes take a while, so waiting readers are let in between.
                RwLockWriteGuard::bump(&mut contents);
                added += contents.add_writes(part, piece, added, loose_run);
            }
        }
        contents.revision += u32::from(early && !writes.is_empty());
        contents.complete_writes += writes.len();
        contents.complete_parts = part + 1;
    }

    /// Hides the parts from position `from` on, which were all added after the first `since`, from
    /// readers at `until` and beyond.
    pub fn undo(&self, since: usize, from: Position, until: Position) {
        for part in &mut self.0.write().parts.0[since..] {
            if part.position >= from {
                part.until = part.until.min(until);
            }
        }
    }
}

impl<V: Value> Contents<V> {
    pub fn len(&self) -> usize {
        self.parts.0.len()
    }

    /// A horizon that sees all that is now before `position`.
    pub fn horizon(&self, position: Position) -> Horizon {
        let (parts, writes) = (self.complete_parts, self.complete_writes);
        Horizon { position, parts, revision: self.revision, writes }
    }

    /// The writes of the parts that `horizon` sees, other than the first `known` that were added.
    pub fn added(&self, known: u32, horizon: Horizon) -> impl Iterator<Item = &WriteSet<V>> {
        let parts = self.parts.0.get(known as usize..horizon.parts as usize).unwrap_or_default();
        parts.iter().filter(move |part| part.is_live_at(horizon.position)).map(|part| &part.writes)
    }
}

impl<V> Parts<V> {
    #[inline]
    fn position(&self, part: u32) -> Position {
        self.0[part as usize].position
    }

    #[inline]
    fn rank(&self, part: u32) -> Rank {
        Rank { position: self.position(part), part }
    }

    #[inline]
    fn found<'a>(&self, part: u32, write: &'a Write<V>) -> Found<'a, V> {
        Found { rank: self.rank(part), write }
    }

    #[inline]
    fn is_visible(&self, part: u32, horizon: Horizon) -> bool {
        part < horizon.parts && self.0[part as usize].is_live_at(horizon.position)
    }
}

impl<V> Part<V> {
    #[inline]
    fn is_live_at(&self, position: Position) -> bool {
        self.position < position && position < self.until
    }
}
