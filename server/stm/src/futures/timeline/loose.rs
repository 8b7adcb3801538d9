//! A timeline's loose writes: those of small parts, and those that are scattered among others.
//!
//! They are indexed one by one, so one hash look-up finds a key's writes however many parts have it.
//! Only one thread at a time can do that, and often nobody reads what a large part wrote. So long
//! stretches are searched as they are, until the searches have cost as much as indexing them would.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Found, Horizon, Parts, Stretch};
use crate::key::{Key, Probe};
use crate::memory::{Path, Value, Write, find};
use crate::range::Span;

/// Searching one stretch for a key costs about as much as indexing this many keys.
const INDEXED_KEYS_PER_SEARCH: usize = if cfg!(test) { 1 } else { 2 };

pub(super) struct Loose<V> {
    stretches: Vec<Stretch<V>>,
    keys: HashTable<KeyWrites>,
    /// The stretches that `keys` lacks, none of which is ordered, and how many writes they have.
    unindexed: Vec<u32>,
    unindexed_writes: usize,
    /// How often one of them was searched since `keys` was last complete.
    searches: AtomicUsize,
    /// The keys of the first `ordered_stretches`. The rest are added when a scan comes near them.
    ordered: BTreeSet<Key>,
    ordered_stretches: usize,
    /// The lowest and the highest of the keys that `ordered` lacks.
    unordered: Option<(Key, Key)>,
}

struct KeyWrites {
    hash: u64,
    /// In order of rank.
    slots: SmallVec<[Slot; 2]>,
}

#[derive(Clone, Copy)]
struct Slot {
    stretch: u32,
    place: u32,
}

impl<V: Value> Loose<V> {
    pub fn new() -> Self {
        Self {
            stretches: Vec::new(),
            keys: HashTable::new(),
            unindexed: Vec::new(),
            unindexed_writes: 0,
            searches: AtomicUsize::new(0),
            ordered: BTreeSet::new(),
            ordered_stretches: 0,
            unordered: None,
        }
    }

    pub fn stretches(&self) -> &[Stretch<V>] {
        &self.stretches
    }

    /// How many different keys it has, at most.
    pub fn len(&self) -> usize {
        self.keys.len() + self.unindexed_writes
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        let unindexed = self.unindexed().flat_map(|stretch| stretch.piece.iter());
        self.keys.iter().map(|writes| writes.hash).chain(unindexed.map(|write| write.key.hash))
    }

    fn unindexed(&self) -> impl Iterator<Item = &Stretch<V>> {
        self.unindexed.iter().map(|&stretch| &self.stretches[stretch as usize])
    }

    /// Adds a stretch of a short piece, and indexes it.
    pub fn add_short(&mut self, new: Stretch<V>, parts: &Parts<V>) {
        self.widen_unordered(&new);
        self.stretches.push(new);
        self.index_stretch(self.stretches.len() as u32 - 1, parts);
    }

    /// Adds a stretch of a long piece, in constant time.
    pub fn add_long(&mut self, new: Stretch<V>) {
        self.widen_unordered(&new);
        self.unindexed_writes += new.piece.len();
        let last = self.unindexed.last().map(|&last| &mut self.stretches[last as usize]);
        if !last.is_some_and(|last| last.part == new.part && last.piece.extend_by(&new.piece)) {
            self.unindexed.push(self.stretches.len() as u32);
            self.stretches.push(new);
        }
    }

    fn widen_unordered(&mut self, new: &Stretch<V>) {
        let (first, last) = (new.piece.first_key(), new.piece.last_key());
        let (low, high) = self.unordered.get_or_insert_with(|| (first.clone(), last.clone()));
        if first < low {
            low.clone_from(first);
        }
        if last > high {
            high.clone_from(last);
        }
    }

    /// Whether the searches so far, and those of `look_ups` more, cost more than indexing would.
    #[inline]
    pub fn should_index(&self, look_ups: usize) -> bool {
        let searches = self.searches.load(Relaxed) + look_ups * self.unindexed.len();
        searches * INDEXED_KEYS_PER_SEARCH > self.unindexed_writes
    }

    pub fn index(&mut self, parts: &Parts<V>) {
        self.keys.reserve(std::mem::take(&mut self.unindexed_writes), |writes| writes.hash);
        for stretch in std::mem::take(&mut self.unindexed) {
            Path::LooseIndexedLate.take();
            self.index_stretch(stretch, parts);
        }
        *self.searches.get_mut() = 0;
    }

    fn index_stretch(&mut self, stretch: u32, parts: &Parts<V>) {
        let Self { stretches, keys, .. } = self;
        let Stretch { part, piece } = &stretches[stretch as usize];
        let rank = parts.rank(*part);
        for (place, write) in piece.iter().enumerate() {
            let (hash, slot) = (write.key.hash, Slot { stretch, place: place as u32 });
            let is_key = |writes: &KeyWrites| writes.is_of(write.key.probe(), stretches);
            let entry = keys.entry(hash, is_key, |writes| writes.hash);
            let slots = &mut entry
                .or_insert_with(|| KeyWrites { hash, slots: SmallVec::new() })
                .into_mut()
                .slots;
            let is_earlier = |other: &Slot| parts.rank(other.part(stretches)) < rank;
            if slots.last().is_none_or(is_earlier) {
                slots.push(slot);
            } else {
                slots.insert(slots.partition_point(is_earlier), slot);
            }
        }
    }

    #[inline]
    pub fn has_unindexed(&self) -> bool {
        !self.unindexed.is_empty()
    }

    /// The last write of `key` that `horizon` sees, in the stretches that are not indexed.
    pub fn search(&self, key: &Key, horizon: Horizon, parts: &Parts<V>) -> Option<Found<'_, V>> {
        if !self.has_unindexed() {
            return None;
        }
        self.searches.fetch_add(self.unindexed.len(), Relaxed);
        self.unindexed()
            .filter(|stretch| parts.is_visible(stretch.part, horizon))
            .filter_map(|stretch| Some(parts.found(stretch.part, find(&stretch.piece, key)?)))
            .inspect(|_| Path::LooseFoundBySearch.take())
            .max_by_key(|found| found.rank)
    }

    /// The same in those that are.
    #[inline]
    pub fn get(&self, key: Probe<'_>, horizon: Horizon, parts: &Parts<V>) -> Option<Found<'_, V>> {
        let stretches = &self.stretches[..];
        let slots = &self.keys.find(key.hash, |writes| writes.is_of(key, stretches))?.slots[..];
        let is_before = |slot: &Slot| parts.position(slot.part(stretches)) < horizon.position;
        let before = match slots.last() {
            Some(last) if is_before(last) => slots,
            _ => &slots[..slots.partition_point(is_before)],
        };
        let slot =
            before.iter().rev().find(|slot| parts.is_visible(slot.part(stretches), horizon))?;
        Some(parts.found(slot.part(stretches), slot.write(stretches)))
    }

    /// Whether `within` can answer for `span`.
    pub fn is_ordered_for(&self, span: &Span) -> bool {
        self.unordered
            .as_ref()
            .is_none_or(|(low, high)| span.ends_before(low) || span.starts_after(high))
    }

    pub fn order(&mut self, parts: &Parts<V>) {
        self.index(parts);
        let writes = self.stretches[self.ordered_stretches..].iter().flat_map(|it| it.piece.iter());
        let keys = writes.map(|write| write.key.key.clone());
        if self.ordered.is_empty() {
            self.ordered = keys.collect();
        } else {
            self.ordered.extend(keys);
        }
        (self.ordered_stretches, self.unordered) = (self.stretches.len(), None);
    }

    /// The writes in `span` that `horizon` sees, in key order. They are ordered, and so indexed.
    pub fn within<'a>(
        &'a self,
        span: &Span,
        horizon: Horizon,
        parts: &'a Parts<V>,
    ) -> impl DoubleEndedIterator<Item = Found<'a, V>> {
        debug_assert!(self.is_ordered_for(span));
        let keys = span.bounds().map(|bounds| self.ordered.range::<Key, _>(bounds));
        keys.into_iter().flatten().filter_map(move |key| self.get(Probe::new(key), horizon, parts))
    }
}

impl KeyWrites {
    #[inline]
    fn is_of<V>(&self, key: Probe<'_>, stretches: &[Stretch<V>]) -> bool {
        self.hash == key.hash && key.is(&self.slots[0].write(stretches).key.key)
    }
}

impl Slot {
    #[inline]
    fn part<V>(self, stretches: &[Stretch<V>]) -> u32 {
        stretches[self.stretch as usize].part
    }

    #[inline]
    fn write<V>(self, stretches: &[Stretch<V>]) -> &Write<V> {
        &stretches[self.stretch as usize].piece[self.place as usize]
    }
}
