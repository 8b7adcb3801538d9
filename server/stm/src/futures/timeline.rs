//! The writes and notes of one run's parts, by position.
//!
//! One hash look-up finds a key's writes however many futures there are. Parts are only ever added,
//! though not in order of position, and a reader names how many it has been shown, so what it sees
//! stays the same while others are placed.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashTable;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use smallvec::SmallVec;

use super::filter::Filter;
use super::{Fact, FutureId, HashMap, Name, Note, Outcome};
use crate::key::{Key, Probe};
use crate::memory::{Value, Write};
use crate::range::Span;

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

struct KeyWrites {
    hash: u64,
    /// In order of position.
    slots: SmallVec<[Slot; 2]>,
}

#[derive(Clone, Copy)]
struct Slot {
    part: u32,
    index: u32,
}

/// What the notes that a horizon sees say about one future.
#[derive(Default)]
pub(super) struct Status<'a> {
    pub done: Option<&'a Outcome>,
    pub escaped: bool,
    pub joined: Option<&'a Outcome>,
    pub undone: bool,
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
        if contents.ordered.is_none() {
            let keys =
                contents.keys.iter().map(|key| contents.write_at(key.slots[0]).key.key.clone());
            contents.ordered = Some(keys.collect());
        }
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

    /// Covers every horizon made so far. There is none until something is written.
    pub fn filter(&self) -> Option<&Filter> {
        self.filter.as_ref()
    }

    /// The last write of `key` that `horizon` sees, and its position.
    #[inline]
    pub fn get(&self, key: Probe<'_>, horizon: Horizon) -> Option<(Position, &Option<V>)> {
        let writes = self.keys.find(key.hash, |writes| self.is_key(writes, key))?;
        let slot = self.last_visible(writes, horizon)?;
        Some((self.parts[slot.part as usize].position, &self.write_at(slot).value))
    }

    /// The writes in `span` that `horizon` sees, in order of key. Needs `read_ordered`.
    pub fn within(
        &self,
        span: &Span,
        horizon: Horizon,
    ) -> impl DoubleEndedIterator<Item = (&Key, &Option<V>)> {
        let ordered = self.ordered.as_ref().expect("the timeline was locked for a scan");
        let keys =
            span.bounds().map(|bounds| ordered.range::<Key, _>(bounds)).into_iter().flatten();
        keys.filter_map(move |key| Some((key, self.get(Probe::new(key), horizon)?.1)))
    }

    /// The last write of each key that `horizon` sees.
    pub fn net_writes(&self, horizon: Horizon) -> Arc<Vec<Write<V>>> {
        let visible = || self.parts.iter().filter(|part| part.is_live_at(horizon.position));
        let lists = || visible().filter_map(|part| part.writes.as_ref());
        if lists().count() == 1 {
            return lists().next().map(Arc::clone).unwrap_or_default();
        }
        let mut writes = Vec::with_capacity(self.keys.len());
        if self
            .parts
            .iter()
            .filter_map(|part| part.writes.as_ref())
            .map(|list| list.len())
            .sum::<usize>()
            == self.keys.len()
        {
            // No key was written twice, so the lists can be copied whole, which is kinder to the cache.
            lists().for_each(|list| writes.extend_from_slice(list));
        } else {
            let slots = self.keys.iter().filter_map(|writes| self.last_visible(writes, horizon));
            writes.extend(slots.map(|slot| self.write_at(slot).clone()));
        }
        Arc::new(writes)
    }

    pub fn has_notes(&self, id: FutureId) -> bool {
        self.notes_by_future.contains_key(&id)
    }

    pub fn status(&self, id: FutureId, horizon: Horizon) -> Status<'_> {
        let mut status = Status::default();
        for &index in self.notes_by_future.get(&id).into_iter().flatten() {
            let (part, note) = &self.notes[index as usize];
            let before =
                *part < horizon.parts && self.parts[*part as usize].position < horizon.position;
            match &note.fact {
                Fact::Joined(outcome) if before => status.joined = Some(outcome),
                Fact::Undone if before => status.undone = true,
                Fact::Done(outcome) if self.is_visible(*part, horizon) => {
                    status.done = Some(outcome)
                }
                Fact::Escaped if self.is_visible(*part, horizon) => status.escaped = true,
                _ => {}
            }
        }
        status
    }

    /// The futures that pass `wanted` and have notes here, in the program order of their first notes.
    pub fn noted_futures(&self, wanted: impl Fn(&Note) -> bool) -> Vec<&Name> {
        let mut notes: Vec<_> = self.notes.iter().filter(|(_, note)| wanted(note)).collect();
        notes.sort_by_key(|(part, _)| self.parts[*part as usize].position);
        let mut seen = HashMap::default();
        notes
            .into_iter()
            .map(|(_, note)| &note.name)
            .filter(|name| seen.insert(name.id, ()).is_none())
            .collect()
    }

    fn add_note(&mut self, part: u32, note: Note) {
        let known = self.notes_by_future.entry(note.name.id).or_default();
        let position = self.parts[part as usize].position;
        let repeats = |&index: &u32| {
            let (part, earlier) = &self.notes[index as usize];
            matches!(earlier.fact, Fact::Joined(_))
                && self.parts[*part as usize].position <= position
        };
        if !(matches!(note.fact, Fact::Joined(_)) && known.iter().any(repeats)) {
            known.push(self.notes.len() as u32);
            self.notes.push((part, note));
        }
    }

    fn make_room(&mut self, more: usize) {
        self.keys.reserve(more, |writes| writes.hash);
        if self.filter.as_ref().is_none_or(|filter| filter.capacity() < self.keys.len() + more) {
            let filter = self.filter.insert(Filter::for_keys(self.keys.len() + more));
            self.keys.iter().for_each(|writes| filter.add(writes.hash));
        }
    }

    fn add_write(&mut self, slot: Slot, write: &Write<V>) {
        let Self { parts, keys, filter, ordered, .. } = self;
        let hash = write.key.hash;
        let is_key = |writes: &KeyWrites| {
            writes.hash == hash && write_at(parts, writes.slots[0]).key.key == write.key.key
        };
        let entry = keys.entry(hash, is_key, |writes| writes.hash).or_insert_with(|| {
            filter.iter().for_each(|filter| filter.add(hash));
            ordered.iter_mut().for_each(|ordered| _ = ordered.insert(write.key.key.clone()));
            KeyWrites { hash, slots: SmallVec::new() }
        });
        let slots = &mut entry.into_mut().slots;
        let position = |slot: &Slot| parts[slot.part as usize].position;
        match slots.last() {
            Some(last) if position(last) > position(&slot) => {
                slots
                    .insert(slots.partition_point(|other| position(other) < position(&slot)), slot);
            }
            _ => slots.push(slot),
        }
    }

    #[inline]
    fn last_visible(&self, writes: &KeyWrites, horizon: Horizon) -> Option<Slot> {
        let is_before = |slot: &Slot| self.parts[slot.part as usize].position < horizon.position;
        let before = match writes.slots.last() {
            Some(last) if is_before(last) => &writes.slots[..],
            _ => &writes.slots[..writes.slots.partition_point(is_before)],
        };
        before.iter().rev().find(|slot| self.is_visible(slot.part, horizon)).copied()
    }

    #[inline]
    fn is_visible(&self, part: u32, horizon: Horizon) -> bool {
        part < horizon.parts && self.parts[part as usize].is_live_at(horizon.position)
    }

    #[inline]
    fn is_key(&self, writes: &KeyWrites, key: Probe<'_>) -> bool {
        writes.hash == key.hash && *self.write_at(writes.slots[0]).key.key == *key.bytes
    }

    #[inline]
    fn write_at(&self, slot: Slot) -> &Write<V> {
        write_at(&self.parts, slot)
    }
}

impl<V> Part<V> {
    #[inline]
    fn is_live_at(&self, position: Position) -> bool {
        self.position < position && position < self.until
    }
}

#[inline]
fn write_at<V>(parts: &[Part<V>], slot: Slot) -> &Write<V> {
    let writes = parts[slot.part as usize].writes.as_ref();
    &writes.expect("a slot points into a part with writes")[slot.index as usize]
}
