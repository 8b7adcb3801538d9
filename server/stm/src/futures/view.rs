//! The state on which a part of a transaction runs: timelines, above a snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::filter::Filter;
use super::timeline::{Horizon, Timeline};
use super::{FutureId, Observed, Outcome, Position};
use crate::key::{HashedKey, Key, Probe};
use crate::memory::{Snapshot, Value};
use crate::range::Span;

/// It gives the same answers for as long as it lives.
#[derive(Clone)]
pub(crate) struct View<V: Value> {
    snapshot: Arc<Snapshot<V>>,
    top: Option<Arc<Layer<V>>>,
}

/// What the view sees of one enclosing run.
struct Layer<V: Value> {
    timeline: Arc<Timeline<V>>,
    horizon: Horizon,
    /// `None` if the timeline had no writes.
    filter: Option<Filter>,
    below: Option<Arc<Layer<V>>>,
}

/// All that a view tells a join about a future. Once it has an outcome nothing else matters, and
/// neither flag is set.
#[derive(Default, PartialEq)]
pub(crate) struct Fate {
    pub outcome: Option<Outcome>,
    pub escaped: bool,
    pub undone: bool,
}

impl<V: Value> Layer<V> {
    fn new(timeline: &Arc<Timeline<V>>, position: Position, below: Option<Arc<Self>>) -> Arc<Self> {
        let contents = timeline.read();
        let (horizon, filter) = (contents.horizon(position), contents.filter().cloned());
        Arc::new(Self { timeline: Arc::clone(timeline), horizon, filter, below })
    }

    #[inline]
    fn may_have(&self, hash: u64) -> bool {
        self.filter.as_ref().is_some_and(|filter| filter.may_contain(hash))
    }
}

impl<V: Value> View<V> {
    pub fn of(snapshot: Snapshot<V>) -> Self {
        Self { snapshot: Arc::new(snapshot), top: None }
    }

    #[inline]
    pub fn snapshot(&self) -> &Snapshot<V> {
        &self.snapshot
    }

    /// This view with all that `timeline` now has before `position` laid on top.
    pub(super) fn under(&self, timeline: &Arc<Timeline<V>>, position: Position) -> Self {
        let top = Some(Layer::new(timeline, position, self.top.clone()));
        Self { snapshot: Arc::clone(&self.snapshot), top }
    }

    /// The view from the same positions, with the futures that have been placed since.
    pub fn refreshed(&self) -> Self {
        let layers: Vec<_> = self.layers().collect();
        let top = layers.into_iter().rev().fold(None, |below, layer| {
            Some(Layer::new(&layer.timeline, layer.horizon.position, below))
        });
        Self { snapshot: Arc::clone(&self.snapshot), top }
    }

    /// The transaction's own last write of `key`, if it has one.
    #[inline]
    pub fn buffered(&self, key: Probe<'_>) -> Option<Option<V>> {
        self.layers().filter(|layer| layer.may_have(key.hash)).find_map(|layer| {
            layer.timeline.read().get(key, layer.horizon).map(|(_, value)| value.clone())
        })
    }

    /// The transaction's own write that a scan of `span` meets first.
    pub fn first_buffered(&self, span: &Span, reverse: bool) -> Option<(Key, Option<V>)> {
        let firsts = self.layers_with_writes().filter_map(|layer| {
            let contents = layer.timeline.read_ordered();
            let mut within = contents.within(span, layer.horizon);
            let (key, value) = if reverse { within.next_back() } else { within.next() }?;
            Some((key.clone(), value.clone()))
        });
        // Of equal keys `min_by` keeps the first, which is from the innermost run.
        firsts.min_by(|(a, _), (b, _)| if reverse { b.cmp(a) } else { a.cmp(b) })
    }

    /// The transaction's own writes in `span`.
    pub fn all_buffered(&self, span: &Span) -> BTreeMap<Key, Option<V>> {
        let mut writes = BTreeMap::new();
        for layer in self.layers_with_writes() {
            for (key, value) in layer.timeline.read_ordered().within(span, layer.horizon) {
                writes.entry(key.clone()).or_insert_with(|| value.clone());
            }
        }
        writes
    }

    /// The outcome of a future that has taken effect.
    pub fn outcome(&self, id: FutureId) -> Option<Outcome> {
        self.fate(id).outcome
    }

    pub fn fate(&self, id: FutureId) -> Fate {
        let mut fate = Fate::default();
        for layer in self.layers() {
            let contents = layer.timeline.read();
            let status = contents.status(id, layer.horizon);
            if let Some(outcome) = status.done.or(status.joined) {
                return Fate { outcome: Some(outcome.clone()), ..Fate::default() };
            }
            fate.escaped |= status.escaped;
            fate.undone |= status.undone;
        }
        fate
    }

    /// Whether this view answers everything in `observed` as `old` did.
    pub fn agrees_with(&self, old: &Self, observed: &Observed) -> bool {
        if !observed.futures.iter().all(|&id| self.fate(id) == old.fate(id)) {
            return false;
        }
        if self.has_same_writes(old) {
            return true;
        }
        // Nearly every key is cleared by its hash alone.
        let is_unwritten = self.snapshot.surely_as_in(&old.snapshot);
        let layers = self.layers().chain(old.layers());
        let filters: SmallVec<[_; 4]> = layers.filter_map(|layer| layer.filter.as_ref()).collect();
        let filters = &filters[..];
        let cleared = move |hash| {
            is_unwritten(hash) && !filters.iter().any(|filter| filter.may_contain(hash))
        };
        let mut key_agrees = |key: &HashedKey| self.key_agrees(old, key.probe());
        observed.buffered.iter().all(&mut key_agrees)
            && observed.stored.all_keys_but(&cleared, &mut key_agrees)
            && observed.stored.all_spans(&mut |span| self.span_agrees(old, span))
    }

    /// Whether other transactions have changed something in `observed` between `old` and this view.
    pub(super) fn has_overtaken(&self, old: &Self, observed: &Observed) -> bool {
        let (new, old, reads) = (&self.snapshot, &old.snapshot, &observed.stored);
        let is_unwritten = new.surely_as_in(old);
        !(Arc::ptr_eq(new, old)
            || reads.all_keys_but(&is_unwritten, &mut |key| new.key_is_as_in(old, key.probe()))
                && reads.all_spans(&mut |span| new.span_is_as_in(old, span)))
    }

    /// A part that ran after all before it were placed is validated by this alone.
    fn has_same_writes(&self, other: &Self) -> bool {
        let identity = |layer: &Layer<V>| {
            (Arc::as_ptr(&layer.timeline), layer.horizon.position, layer.horizon.revision)
        };
        Arc::ptr_eq(&self.snapshot, &other.snapshot)
            && self.layers_with_writes().map(identity).eq(other.layers_with_writes().map(identity))
    }

    #[inline(never)]
    fn key_agrees(&self, old: &Self, key: Probe<'_>) -> bool {
        self.values_agree(old, key, self.buffered(key), old.buffered(key))
    }

    /// Compares a key's values, given what each view has buffered for it.
    fn values_agree(
        &self,
        old: &Self,
        key: Probe<'_>,
        now: Option<Option<V>>,
        then: Option<Option<V>>,
    ) -> bool {
        let is_stored_as_before = || self.snapshot.key_is_as_in(&old.snapshot, key);
        match (now, then) {
            (Some(now), Some(then)) => now == then,
            (None, Some(then)) => self.snapshot.get(key) == then,
            (Some(now), None) => is_stored_as_before() && now == self.snapshot.get(key),
            (None, None) => is_stored_as_before(),
        }
    }

    fn span_agrees(&self, old: &Self, span: &Span) -> bool {
        let (now, mut then) = (self.all_buffered(span), old.all_buffered(span));
        now.into_iter().all(|(key, now)| {
            self.values_agree(old, Probe::new(&key), Some(now), then.remove(&key))
        }) && then
            .into_iter()
            .all(|(key, then)| self.values_agree(old, Probe::new(&key), None, Some(then)))
            && (Arc::ptr_eq(&self.snapshot, &old.snapshot)
                || self.snapshot.span_is_as_in(&old.snapshot, span))
    }

    /// Innermost first.
    #[inline]
    fn layers(&self) -> impl Iterator<Item = &Layer<V>> {
        std::iter::successors(self.top.as_deref(), |layer| layer.below.as_deref())
    }

    fn layers_with_writes(&self) -> impl Iterator<Item = &Layer<V>> {
        self.layers().filter(|layer| layer.filter.is_some())
    }
}
