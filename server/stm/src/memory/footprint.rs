//! A read set in a form that says quickly whether a write falls in it.

use super::WriteSet;
use crate::key::{HashSet, HashedKey, Key, Probe};
use crate::range::{Span, SpanSet};

/// Beyond this many keys, only their hashes are kept.
const MOST_NAMED_KEYS: usize = if cfg!(test) { 2 } else { 1024 };
/// A search in a write set costs about as much as testing this many writes.
const WRITES_PER_SEARCH: usize = if cfg!(test) { 1 } else { 8 };

#[derive(Default)]
pub(crate) struct Footprint {
    hashes: HashSet,
    /// The keys of `hashes`, while those are few.
    named: Vec<Key>,
    has_unnamed: bool,
    /// Each is less than half as long as the one before, so adding *n* spans takes *n* log *n*.
    spans: Vec<SpanSet>,
}

impl Footprint {
    pub fn with_capacity(keys: usize) -> Self {
        Self {
            hashes: HashSet::with_capacity_and_hasher(keys, Default::default()),
            ..Self::default()
        }
    }

    #[inline]
    pub fn add_key(&mut self, key: Probe<'_>) {
        let is_new = self.hashes.insert(key.hash);
        if self.has_unnamed {
            return;
        }
        // A hash that is known may still be that of another key.
        if is_new || !self.named.iter().any(|named| key.is(named)) {
            self.named.push(Key::new(key.bytes));
            self.has_unnamed = self.named.len() > MOST_NAMED_KEYS;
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

    #[inline]
    pub fn has_hash(&self, hash: u64) -> bool {
        self.hashes.contains(&hash)
    }

    #[inline]
    pub fn contains(&self, key: Probe<'_>) -> bool {
        self.has_hash(key.hash) || self.spans.iter().any(|spans| spans.contains(key.bytes))
    }

    pub fn covers(&self, span: &Span) -> bool {
        self.spans.iter().any(|spans| spans.covers(span))
    }

    /// Whether it contains one of `late_keys` or of the keys of `writes`. The smaller side is
    /// looked up in the larger.
    pub fn meets<'k, V>(
        &self,
        writes: &WriteSet<V>,
        mut late_keys: impl Iterator<Item = &'k HashedKey>,
    ) -> bool {
        let searches = self.named.len() + self.spans.iter().map(SpanSet::len).sum::<usize>();
        late_keys.any(|key| self.contains(key.probe()))
            || if self.has_unnamed || searches * WRITES_PER_SEARCH > writes.len() {
                writes.iter().any(|write| self.contains(write.key.probe()))
            } else {
                self.named.iter().any(|key| writes.get(key).is_some())
                    || self.spans.iter().flat_map(SpanSet::iter).any(|span| writes.meets(span))
            }
    }
}
