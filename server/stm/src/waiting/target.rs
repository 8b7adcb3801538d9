//! A read set as the few keys and ranges under which it is indexed.

use std::sync::Arc;

use crate::key::{Key, Probe};
use crate::memory::{Entry, Footprint, Reads, Snapshot, Value};
use crate::range::{Range, Span, SpanSet};

/// Indexing more keys and ranges than this one by one would hold the index's lock for too long.
const MOST_TARGETS: usize = if cfg!(test) { 3 } else { 256 };

/// What an index can hold.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Place {
    Key(Key),
    Range(Range),
}

/// A part of a read set.
#[derive(Clone)]
pub(super) struct Target {
    pub place: Place,
    /// If there is one, `place` is a range around it, and only these reads count.
    pub scatter: Option<Arc<Footprint>>,
}

impl Target {
    /// The targets of `reads` and of all the sets that it includes.
    pub fn all_of(reads: &Reads) -> Vec<Self> {
        let (mut keys, mut spans) = (Vec::new(), Vec::new());
        reads.each_key(|key| keys.push(key.key.clone()));
        reads.each_span(|span| spans.push(span.clone()));
        Self::of(keys, spans)
    }

    /// The targets of `reads` without the sets that it includes.
    pub fn own_of(reads: &Reads) -> Vec<Self> {
        let (keys, spans) = reads.own();
        Self::of(keys.iter().map(|key| key.key.clone()).collect(), spans.to_vec())
    }

    fn of(mut keys: Vec<Key>, spans: Vec<Span>) -> Vec<Self> {
        keys.sort_unstable();
        keys.dedup();
        let spans = SpanSet::new(spans).into_spans();
        if keys.len() + spans.len() > MOST_TARGETS {
            return vec![Self::scattered(&keys, spans)];
        }
        let ranges = spans.iter().map(|span| Place::Range(span.range()));
        let places = keys.into_iter().map(Place::Key).chain(ranges);
        places.map(|place| Self { place, scatter: None }).collect()
    }

    /// Both lists are sorted, and one is not empty.
    fn scattered(keys: &[Key], spans: Vec<Span>) -> Self {
        let outer_keys = [keys.first(), keys.last()].into_iter().flatten().map(Span::of_key);
        let outer_spans = [spans.first(), spans.last()].into_iter().flatten().cloned();
        let outer = SpanSet::new(outer_keys.chain(outer_spans).collect()).into_spans();
        let hull = Span { low: outer[0].low.clone(), high: outer[outer.len() - 1].high.clone() };

        let mut scatter = Footprint::with_capacity(keys.len());
        keys.iter().for_each(|key| scatter.add_key(Probe::new(key)));
        scatter.add_spans(spans);
        Self { place: Place::Range(hull.range()), scatter: Some(Arc::new(scatter)) }
    }

    /// The first key in its place that `commit` wrote.
    pub fn first_write<V>(&self, commit: &Entry<V>) -> Option<Key> {
        match &self.place {
            Place::Key(key) => commit.write_of(key).map(|_| key.clone()),
            Place::Range(range) => commit.writes_in(range).next().map(|(key, _)| Key::new(key)),
        }
    }

    /// Whether it is the same in `now` as in `older`.
    pub fn is_as_in<V: Value>(&self, now: &Snapshot<V>, older: &Snapshot<V>) -> bool {
        let key_is_same = |key: Probe<'_>| now.key_is_as_in(older, key);
        match (&self.scatter, &self.place) {
            _ if now.version() == older.version() => true,
            (Some(scatter), _) => {
                scatter.keys().iter().all(|key| key_is_same(key.probe()))
                    && scatter.spans().all(|span| now.span_is_as_in(older, span))
            }
            (None, Place::Key(key)) => key_is_same(Probe::new(key)),
            (None, Place::Range(range)) => now.span_is_as_in(older, &range.span()),
        }
    }
}
