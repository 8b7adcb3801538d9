//! The state on which a part of a transaction runs: timelines, above a snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::filter::Filter;
use super::timeline::{Horizon, Timeline};
use super::{FutureId, Observed, Outcome, Position};
use crate::key::{HashedKey, Probe};
use crate::memory::{Snapshot, Value};
use crate::range::Span;

/// Beyond this many, looking at each part that was placed meanwhile is slower than comparing writes.
const FEW_NEW_PARTS: u32 = if cfg!(test) { 2 } else { 64 };

/// It gives the same answers for as long as it lives.
#[derive(Clone)]
pub(crate) struct View<V: Value> {
    snapshot: Arc<Snapshot<V>>,
    top: Option<Arc<Layer<V>>>,
}

/// What the view sees of one enclosing run.
pub(super) struct Layer<V: Value> {
    pub timeline: Arc<Timeline<V>>,
    pub horizon: Horizon,
    /// `None` if the timeline had no writes that it filters.
    filter: Option<Filter>,
    has_unfiltered: bool,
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
        let has_unfiltered = contents.has_unfiltered();
        Arc::new(Self { timeline: Arc::clone(timeline), horizon, filter, has_unfiltered, below })
    }

    pub fn has_timeline_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.timeline, &other.timeline)
    }

    #[inline]
    fn may_have(&self, hash: u64) -> bool {
        self.has_unfiltered || self.filter.as_ref().is_some_and(|filter| filter.may_contain(hash))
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

    pub fn shared_snapshot(&self) -> Arc<Snapshot<V>> {
        Arc::clone(&self.snapshot)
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
        let mut layers = self.layers().filter(|layer| layer.may_have(key.hash));
        layers.find_map(|layer| layer.timeline.get(key, layer.horizon))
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
        let layers: SmallVec<[_; 4]> =
            self.layers_with_writes().chain(old.layers_with_writes()).collect();
        let layers = &layers[..];
        let cleared = move |key: &HashedKey| {
            is_unwritten(key) && !layers.iter().any(|it| it.may_have(key.hash))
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
        if self.is_few_parts_after(old) {
            let mut is_written = false;
            self.each_added_since(old, |writes| is_written = is_written || writes.meets(span));
            if !is_written {
                return true;
            }
        }
        let (now, mut then) =
            (self.all_buffered(span), BTreeMap::from_iter(old.all_buffered(span)));
        now.into_iter().all(|(key, now)| {
            self.values_agree(old, Probe::new(&key), Some(now), then.remove(&key))
        }) && then
            .into_iter()
            .all(|(key, then)| self.values_agree(old, Probe::new(&key), None, Some(then)))
            && (Arc::ptr_eq(&self.snapshot, &old.snapshot)
                || self.snapshot.span_is_as_in(&old.snapshot, span))
    }

    /// Whether it differs from `old` only by a few parts that were placed since.
    fn is_few_parts_after(&self, old: &Self) -> bool {
        let is_soon_after = |(new, old): (&Layer<V>, &Layer<V>)| {
            new.has_timeline_of(old)
                && new.horizon.position == old.horizon.position
                && new
                    .horizon
                    .parts
                    .checked_sub(old.horizon.parts)
                    .is_some_and(|n| n <= FEW_NEW_PARTS)
        };
        Arc::ptr_eq(&self.snapshot, &old.snapshot)
            && self.layers().count() == old.layers().count()
            && self.layers().zip(old.layers()).all(is_soon_after)
    }

    /// Innermost first.
    #[inline]
    pub(super) fn layers(&self) -> impl Iterator<Item = &Layer<V>> {
        std::iter::successors(self.top.as_deref(), |layer| layer.below.as_deref())
    }

    pub(super) fn layers_with_writes(&self) -> impl Iterator<Item = &Layer<V>> {
        self.layers().filter(|layer| layer.horizon.writes > 0)
    }
}
