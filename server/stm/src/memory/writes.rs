//! A write buffer: the last value given to each key.
//!
//! It builds an index only when a question needs one. Writes that come in key order, as those of a
//! scan do, are just appended.

use std::collections::BTreeMap;

use hashbrown::HashTable;

use super::write_set::{WriteSet, places_in};
use crate::key::{HashedKey, Key, Probe};
use crate::range::Span;

/// Up to this many writes, a linear search beats building a table.
const LINEAR_LIMIT: usize = if cfg!(test) { 1 } else { 8 };
/// A table starts with room for this many, which spares most transactions its growth.
const FIRST_TABLE_WRITES: usize = 56;
/// A list this long gives back its spare room when it is closed.
const SHRINK_FROM: usize = 256;

#[derive(Clone)]
pub(crate) struct Write<V> {
    pub key: HashedKey,
    /// `None` deletes the key.
    pub value: Option<V>,
}

pub(crate) struct Writes<V> {
    list: Vec<Write<V>>,
    is_sorted: bool,
    /// Places in `list`, of as many writes as it had at the last search.
    by_hash: HashTable<u32>,
    /// The same for the last scan, if `list` is not sorted.
    by_key: BTreeMap<Key, u32>,
}

impl<V> Default for Writes<V> {
    fn default() -> Self {
        Self {
            list: Vec::new(),
            is_sorted: true,
            by_hash: HashTable::new(),
            by_key: BTreeMap::new(),
        }
    }
}

impl<V> Writes<V> {
    /// The writes, in the order in which their keys were first written.
    #[inline]
    pub fn list(&self) -> &[Write<V>] {
        &self.list
    }

    #[inline]
    pub fn close(self) -> WriteSet<V> {
        let Self { mut list, is_sorted, .. } = self;
        if !is_sorted {
            list.sort_unstable_by(|a, b| a.key.key.cmp(&b.key.key));
        }
        if list.len() >= SHRINK_FROM {
            list.shrink_to_fit();
        }
        WriteSet::of_sorted(list)
    }

    #[inline]
    pub fn get(&mut self, key: Probe<'_>) -> Option<&Option<V>> {
        self.find(key).map(|index| &self.list[index].value)
    }

    /// The value at `index` in the list, if that is the place of `key`.
    #[inline]
    pub fn at(&mut self, index: usize, key: &HashedKey) -> Option<&mut Option<V>> {
        let write = self.list.get_mut(index)?;
        (write.key.key == key.key).then_some(&mut write.value)
    }

    /// Returns the key's place in the list.
    #[inline]
    pub fn set(&mut self, key: Probe<'_>, value: Option<V>) -> usize {
        let is_beyond = |last: &Write<V>| key.order(&last.key.key).is_gt();
        if !(self.is_sorted && self.list.last().is_none_or(is_beyond)) {
            if let Some(index) = self.find(key) {
                self.list[index].value = value;
                return index;
            }
            self.is_sorted = false;
        }
        self.list.push(Write { key: key.to_owned(), value });
        self.list.len() - 1
    }

    /// The place in `list` of the write that a scan of `span` meets first.
    pub fn first_in(&mut self, span: &Span, reverse: bool) -> Option<usize> {
        let mut places = self.places_in(span).0;
        if reverse { places.next_back() } else { places.next() }
    }

    /// The places in `list` of the writes in `span`, in key order, and the list.
    pub fn places_in(
        &mut self,
        span: &Span,
    ) -> (impl DoubleEndedIterator<Item = usize>, &[Write<V>]) {
        let (mut direct, mut indexed) = (0..0, None);
        if self.is_sorted {
            direct = places_in(&self.list, span);
        } else {
            for (index, write) in self.list.iter().enumerate().skip(self.by_key.len()) {
                self.by_key.insert(write.key.key.clone(), index as u32);
            }
            indexed = span.bounds().map(|bounds| self.by_key.range::<Key, _>(bounds));
        }
        (direct.chain(indexed.into_iter().flatten().map(|(_, &index)| index as usize)), &self.list)
    }

    #[inline]
    fn find(&mut self, key: Probe<'_>) -> Option<usize> {
        if self.list.len() <= LINEAR_LIMIT {
            return self.list.iter().position(|write| write.key.is(key));
        }
        self.find_among_many(key)
    }

    fn find_among_many(&mut self, key: Probe<'_>) -> Option<usize> {
        let Self { list, by_hash, is_sorted, .. } = self;
        if *is_sorted {
            let to_last = key.order(&list[list.len() - 1].key.key);
            if to_last.is_ge() || key.order(&list[0].key.key).is_lt() {
                return to_last.is_eq().then(|| list.len() - 1);
            }
        }
        let hash_of = |index: &u32| list[*index as usize].key.hash;
        if by_hash.is_empty() {
            by_hash.reserve(list.len().max(FIRST_TABLE_WRITES), hash_of);
        }
        for index in by_hash.len() as u32..list.len() as u32 {
            by_hash.insert_unique(hash_of(&index), index, hash_of);
        }
        by_hash.find(key.hash, |&index| list[index as usize].key.is(key)).map(|&i| i as usize)
    }
}
