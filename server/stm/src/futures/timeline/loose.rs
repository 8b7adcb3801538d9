//! A timeline's loose writes: those of small parts, and those that are scattered among others.
//!
//! They are indexed one by one, so one hash look-up finds a key's writes however many parts have it.

use std::collections::BTreeSet;

use hashbrown::HashTable;
use smallvec::SmallVec;

use super::{Found, Horizon, Parts, Stretch};
use crate::key::{Key, Probe};
use crate::memory::{Value, Write};
use crate::range::Span;

pub(super) struct Loose<V> {
    stretches: Vec<Stretch<V>>,
    keys: HashTable<KeyWrites>,
    /// The keys of the first `ordered_stretches`. The rest are added when a scan comes near them.
    ordered: BTreeSet<Key>,
    ordered_stretches: usize,
    /// The lowest and the highest of the keys that `ordered` lacks.
    unordered: Option<(Key, Key)>,
}

struct KeyWrites {
    hash: u64,
    /// In order of position.
    slots: SmallVec<[Slot; 2]>,
}

#[derive(Clone, Copy)]
struct Slot {
    stretch: u32,
    place: u32,
}

impl<V: Value> Loose<V> {
    pub fn new() -> Self {
        let (stretches, keys, ordered) = Default::default();
        Self { stretches, keys, ordered, ordered_stretches: 0, unordered: None }
    }

    pub fn stretches(&self) -> &[Stretch<V>] {
        &self.stretches
    }

    /// How many different keys it has.
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.keys.iter().map(|writes| writes.hash)
    }

    pub fn add(&mut self, new: Stretch<V>, parts: &Parts<V>) {
        let (first, last) = (new.piece.first_key(), new.piece.last_key());
        let (low, high) = self.unordered.get_or_insert_with(|| (first.clone(), last.clone()));
        if first < low {
            low.clone_from(first);
        }
        if last > high {
            high.clone_from(last);
        }
        let (count, position) = (new.piece.len(), parts.position(new.part));
        let unordered = self.stretches[self.ordered_stretches..].last_mut();
        if !unordered.is_some_and(|last| last.part == new.part && last.piece.extend_by(&new.piece))
        {
            self.stretches.push(new);
        }

        let Self { stretches, keys, .. } = self;
        let (stretch, piece) = (stretches.len() as u32 - 1, &stretches[stretches.len() - 1].piece);
        keys.reserve(count, |writes| writes.hash);
        for (place, write) in piece.iter().enumerate().skip(piece.len() - count) {
            let (hash, slot) = (write.key.hash, Slot { stretch, place: place as u32 });
            let is_key = |writes: &KeyWrites| writes.is_of(write.key.probe(), stretches);
            let entry = keys.entry(hash, is_key, |writes| writes.hash);
            let slots = &mut entry
                .or_insert_with(|| KeyWrites { hash, slots: SmallVec::new() })
                .into_mut()
                .slots;
            let is_earlier = |other: &Slot| parts.position(other.part(stretches)) <= position;
            if slots.last().is_none_or(is_earlier) {
                slots.push(slot);
            } else {
                slots.insert(slots.partition_point(is_earlier), slot);
            }
        }
    }

    /// The last write of `key` that `horizon` sees.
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

    pub fn order(&mut self) {
        let writes = self.stretches[self.ordered_stretches..].iter().flat_map(|it| it.piece.iter());
        let keys = writes.map(|write| write.key.key.clone());
        if self.ordered.is_empty() {
            self.ordered = keys.collect();
        } else {
            self.ordered.extend(keys);
        }
        (self.ordered_stretches, self.unordered) = (self.stretches.len(), None);
    }

    /// The writes in `span` that `horizon` sees, in key order.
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
