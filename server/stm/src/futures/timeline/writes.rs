//! A timeline's writes, by key. One hash look-up finds a key's writes however many futures there are.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{Contents, Horizon, Part, Position};
use crate::futures::filter::Filter;
use crate::key::{Key, Probe};
use crate::memory::{Value, Write};
use crate::range::Span;

pub(super) struct KeyWrites {
    hash: u64,
    /// In order of position.
    slots: SmallVec<[Slot; 2]>,
}

#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub part: u32,
    pub index: u32,
}

impl<V: Value> Contents<V> {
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
        let all_lists = self.parts.iter().filter_map(|part| part.writes.as_ref());
        if all_lists.map(|list| list.len()).sum::<usize>() == self.keys.len() {
            // No key was written twice, so the lists can be copied whole, which is kinder to the cache.
            lists().for_each(|list| writes.extend_from_slice(list));
        } else {
            let slots = self.keys.iter().filter_map(|writes| self.last_visible(writes, horizon));
            writes.extend(slots.map(|slot| self.write_at(slot).clone()));
        }
        Arc::new(writes)
    }

    /// Makes `within` possible from now on.
    pub(super) fn order_keys(&mut self) {
        if self.ordered.is_none() {
            let keys = self.keys.iter().map(|key| self.write_at(key.slots[0]).key.key.clone());
            self.ordered = Some(keys.collect());
        }
    }

    pub(super) fn make_room(&mut self, more: usize) {
        self.keys.reserve(more, |writes| writes.hash);
        if self.filter.as_ref().is_none_or(|filter| filter.capacity() < self.keys.len() + more) {
            let filter = self.filter.insert(Filter::for_keys(self.keys.len() + more));
            self.keys.iter().for_each(|writes| filter.add(writes.hash));
        }
    }

    pub(super) fn add_write(&mut self, slot: Slot, write: &Write<V>) {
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
    fn is_key(&self, writes: &KeyWrites, key: Probe<'_>) -> bool {
        writes.hash == key.hash && *self.write_at(writes.slots[0]).key.key == *key.bytes
    }

    #[inline]
    fn write_at(&self, slot: Slot) -> &Write<V> {
        write_at(&self.parts, slot)
    }
}

#[inline]
fn write_at<V>(parts: &[Part<V>], slot: Slot) -> &Write<V> {
    let writes = parts[slot.part as usize].writes.as_ref();
    &writes.expect("a slot points into a part with writes")[slot.index as usize]
}
