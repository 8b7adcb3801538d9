//! A write buffer: the last value given to each key.

use std::collections::BTreeMap;

use hashbrown::HashTable;

use crate::key::{HashedKey, Key, Probe};
use crate::range::Span;

/// Up to this many writes, a linear search beats building a table.
const LINEAR_LIMIT: usize = 8;

#[derive(Clone)]
pub(crate) struct Write<V> {
    pub key: HashedKey,
    /// `None` deletes the key.
    pub value: Option<V>,
}

pub(crate) struct Writes<V> {
    list: Vec<Write<V>>,
    /// Indexes into `list`; empty while that is short.
    by_hash: HashTable<u32>,
    /// Indexes of a prefix of `list`. It catches up only when a scan needs it.
    by_key: BTreeMap<Key, u32>,
}

impl<V> Default for Writes<V> {
    fn default() -> Self {
        Self { list: Vec::new(), by_hash: HashTable::new(), by_key: BTreeMap::new() }
    }
}

impl<V> Writes<V> {
    /// The writes, in the order in which their keys were first written.
    #[inline]
    pub fn list(&self) -> &[Write<V>] {
        &self.list
    }

    pub fn into_list(self) -> Vec<Write<V>> {
        self.list
    }

    #[inline]
    pub fn get(&self, key: Probe<'_>) -> Option<&Option<V>> {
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
        if let Some(index) = self.find(key) {
            self.list[index].value = value;
            return index;
        }
        self.list.push(Write { key: key.to_owned(), value });
        if self.list.len() > LINEAR_LIMIT {
            let hash_of = |index: &u32| self.list[*index as usize].key.hash;
            for index in self.by_hash.len() as u32..self.list.len() as u32 {
                self.by_hash.insert_unique(hash_of(&index), index, hash_of);
            }
        }
        self.list.len() - 1
    }

    /// The place in `list` of the write that a scan of `span` meets first.
    pub fn first_in(&mut self, span: &Span, reverse: bool) -> Option<usize> {
        for (index, write) in self.list.iter().enumerate().skip(self.by_key.len()) {
            self.by_key.insert(write.key.key.clone(), index as u32);
        }
        let mut within = self.by_key.range::<Key, _>(span.bounds()?);
        if reverse { within.next_back() } else { within.next() }.map(|(_, &index)| index as usize)
    }

    #[inline]
    fn find(&self, key: Probe<'_>) -> Option<usize> {
        let matches = |write: &Write<V>| write.key.hash == key.hash && key.is(&write.key.key);
        if self.list.len() <= LINEAR_LIMIT {
            return self.list.iter().position(matches);
        }
        self.by_hash
            .find(key.hash, |&index| matches(&self.list[index as usize]))
            .map(|&i| i as usize)
    }
}
