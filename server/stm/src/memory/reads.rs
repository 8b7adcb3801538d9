//! A read set: the keys and spans on which a run depends.

use std::sync::Arc;

use super::Footprint;
use crate::key::{HashSet, HashedKey, Probe};
use crate::range::{Span, SpanSet};

/// A list shorter than this is not worth searching for repeats.
const TIDY_FROM: usize = 4096;
/// Up to this many spans are not worth merging before they are checked.
const FEW_SPANS: usize = if cfg!(test) { 2 } else { 8 };

/// A read set that its owner shares.
pub(crate) type SharedReads = Arc<dyn AsRef<Reads> + Send + Sync>;

/// Recording a read only appends. Repeats are dropped when a list has to grow, so a loop that reads
/// the same keys for ever uses bounded memory.
#[derive(Default)]
pub(crate) struct Reads {
    keys: KeyList,
    spans: Vec<Span>,
    /// Read sets that count as part of this one, shared with their owners and not copied.
    included: Vec<SharedReads>,
    /// Whether the run also used something that the next run of a live transaction finds changed.
    is_volatile: bool,
}

impl Reads {
    #[inline]
    pub fn push_key(&mut self, key: Probe<'_>) {
        self.keys.push(key);
    }

    /// Returns the span's index, and whether the indexes returned before have lost their meaning.
    pub fn push_span(&mut self, span: Span) -> (usize, bool) {
        let is_tidied = self.spans.len() >= TIDY_FROM && self.spans.len() == self.spans.capacity();
        if is_tidied {
            self.spans = SpanSet::new(std::mem::take(&mut self.spans)).into_spans();
            self.spans.reserve(self.spans.len());
        }
        self.spans.push(span);
        (self.spans.len() - 1, is_tidied)
    }

    /// The spans recorded here, without those of included sets.
    #[inline]
    pub fn own_spans(&mut self) -> &mut [Span] {
        &mut self.spans
    }

    pub fn include(&mut self, other: &Arc<impl AsRef<Self> + Send + Sync + 'static>) {
        if !(**other).as_ref().is_empty() {
            self.included.push(other.clone());
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.has_own() && self.included.is_empty() && !self.is_volatile
    }

    /// The keys and spans recorded here, without those of included sets.
    pub fn own(&self) -> (&KeyList, &[Span]) {
        (&self.keys, &self.spans)
    }

    pub fn has_own(&self) -> bool {
        !self.keys.is_empty() || !self.spans.is_empty()
    }

    /// The sets that it includes directly.
    pub fn shared(&self) -> impl Iterator<Item = &SharedReads> {
        self.included.iter()
    }

    pub fn make_volatile(&mut self) {
        self.is_volatile = true;
    }

    pub fn is_volatile(&self) -> bool {
        self.is_volatile
    }

    /// Whether it has no span and no more than `limit` keys.
    pub fn is_within(&self, limit: usize) -> bool {
        self.included.is_empty() && self.spans.is_empty() && self.keys.0.len() <= limit
    }

    /// Whether every key passes `test`, stopping at the first that does not.
    pub fn all_keys(&self, test: &mut impl FnMut(&HashedKey) -> bool) -> bool {
        self.all_keys_but(&|_| false, test)
    }

    /// Like `all_keys`, but keys that are `cleared` pass untested. Most of a validation is
    /// this loop, so it is kept tight.
    pub fn all_keys_but(
        &self,
        cleared: &impl Fn(&HashedKey) -> bool,
        test: &mut impl FnMut(&HashedKey) -> bool,
    ) -> bool {
        for key in self.keys.iter() {
            if !cleared(key) && !test(key) {
                return false;
            }
        }
        self.included().all(|reads| reads.all_keys_but(cleared, test))
    }

    /// Whether every span passes `test`, stopping at the first that does not. Many spans are merged
    /// first, since a loop that keeps scanning from one key leaves a longer span each time.
    pub fn all_spans(&self, test: &mut impl FnMut(&Span) -> bool) -> bool {
        let mut count = 0..FEW_SPANS;
        if self.all_recorded_spans(&mut |_| count.next().is_some()) {
            return self.all_recorded_spans(test);
        }
        let mut spans = Vec::new();
        self.all_recorded_spans(&mut |span| {
            spans.push(span.clone());
            true
        });
        SpanSet::new(spans).iter().all(test)
    }

    fn all_recorded_spans(&self, test: &mut impl FnMut(&Span) -> bool) -> bool {
        self.spans.iter().all(&mut *test) && self.included().all(|it| it.all_recorded_spans(test))
    }

    pub fn each_key(&self, mut visit: impl FnMut(&HashedKey)) {
        self.all_keys(&mut |key| {
            visit(key);
            true
        });
    }

    pub fn each_span(&self, mut visit: impl FnMut(&Span)) {
        self.all_spans(&mut |span| {
            visit(span);
            true
        });
    }

    pub fn key_count(&self) -> usize {
        self.keys.0.len() + self.included().map(|reads| reads.key_count()).sum::<usize>()
    }

    pub fn has_keys(&self) -> bool {
        !self.all_keys(&mut |_| false)
    }

    /// The same reads, in a form that says quickly whether a key is among them.
    pub fn footprint(&self) -> Footprint {
        let (mut footprint, mut spans) = (Footprint::with_capacity(self.key_count()), Vec::new());
        self.each_key(|key| footprint.add_key(key.probe()));
        self.each_span(|span| spans.push(span.clone()));
        footprint.add_spans(spans);
        footprint
    }

    fn included(&self) -> impl Iterator<Item = &Self> {
        self.included.iter().map(|owner| (**owner).as_ref())
    }
}

/// Keys in the order read, with few repeats.
#[derive(Default)]
pub(crate) struct KeyList(Vec<HashedKey>);

impl KeyList {
    #[inline]
    pub fn push(&mut self, key: Probe<'_>) {
        if self.0.len() == self.0.capacity() && self.0.len() >= TIDY_FROM {
            self.drop_repeats();
        }
        self.0.push(key.to_owned());
    }

    pub fn iter(&self) -> std::slice::Iter<'_, HashedKey> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Sorting costs more than the reads did, so it is done only if a sample of the keys, chosen by
    /// hash, shows that most are repeats. Too small a sample also means few distinct keys.
    #[cold]
    fn drop_repeats(&mut self) {
        let sample = self.0.iter().map(|key| key.hash).filter(|hash| hash >> 58 == 0);
        if sample.collect::<HashSet>().len() * 64 < self.0.len() / 3 {
            self.0.sort_unstable_by(|a, b| a.hash.cmp(&b.hash).then_with(|| a.key.cmp(&b.key)));
            self.0.dedup_by(|a, b| a.hash == b.hash && a.key == b.key);
            self.0.reserve(self.0.len());
        }
    }
}
