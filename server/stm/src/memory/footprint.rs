//! A read set in a form that says quickly whether a write falls in it.

use hashbrown::HashTable;

use super::WriteSet;
use crate::key::{HashedKey, Probe};
use crate::range::{Span, SpanSet};

/// A search in a write set costs about as much as testing this many writes.
const WRITES_PER_SEARCH: usize = if cfg!(test) { 1 } else { 8 };

#[derive(Default)]
pub(crate) struct Footprint {
    /// In the order added, without repeats.
    keys: Vec<HashedKey>,
    /// Places in `keys`.
    by_hash: HashTable<u32>,
    /// Each is less than half as long as the one before, so adding *n* spans takes *n* log *n*.
    spans: Vec<SpanSet>,
}

impl Footprint {
    pub fn with_capacity(keys: usize) -> Self {
        let by_hash = HashTable::with_capacity(keys);
        Self { keys: Vec::with_capacity(keys), by_hash, spans: Vec::new() }
    }

    #[inline]
    pub fn add_key(&mut self, key: Probe<'_>) {
        if !self.has_key(key) {
            let Self { keys, by_hash, .. } = self;
            by_hash.insert_unique(key.hash, keys.len() as u32, |&place| keys[place as usize].hash);
            keys.push(key.to_owned());
        }
    }

    pub fn add_spans(&mut self, mut spans: Vec<Span>) {
        while let Some(smallest) = self.spans.pop_if(|set| set.len() <= 2 * spans.len()) {
            spans.append(&mut smallest.into_spans());
        }
        if !spans.is_empty() {
            self.spans.push(SpanSet::new(spans));
        }
    }

    pub fn keys(&self) -> &[HashedKey] {
        &self.keys
    }

    pub fn spans(&self) -> impl Iterator<Item = &Span> {
        self.spans.iter().flat_map(SpanSet::iter)
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    #[inline]
    pub fn has_key(&self, key: Probe<'_>) -> bool {
        self.by_hash.find(key.hash, |&place| self.keys[place as usize].is(key)).is_some()
    }

    #[inline]
    pub fn contains(&self, key: Probe<'_>) -> bool {
        self.has_key(key) || self.spans.iter().any(|spans| spans.contains(key.bytes))
    }

    pub fn covers(&self, span: &Span) -> bool {
        self.spans.iter().any(|spans| spans.covers(span))
    }

    /// Whether it contains a key of `writes`, which is known to have none of its first `cleared_keys`.
    /// The smaller side is looked up in the larger.
    pub fn meets<V>(&self, writes: &WriteSet<V>, cleared_keys: usize) -> bool {
        let keys = &self.keys[cleared_keys..];
        let searches = keys.len() + self.spans.iter().map(SpanSet::len).sum::<usize>();
        if searches * WRITES_PER_SEARCH > writes.len() {
            writes.iter().any(|write| self.contains(write.key.probe()))
        } else {
            keys.iter().any(|key| writes.get(&key.key).is_some())
                || self.spans().any(|span| writes.meets(span))
        }
    }
}
