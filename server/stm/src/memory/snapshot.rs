//! Reading the store as it was at one version, without a lock.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::registry::Lease;
use super::vbox::VBox;
use super::{Claim, Memory, Value};
use crate::key::{Key, Probe};
use crate::range::Span;
use crate::sync::{Guard, pin};

/// A consistent state of the store, whose versions are kept until it is dropped.
///
/// A *reserved* snapshot claims each key before reading it, and then reads the newest value. The
/// claim keeps all those values current, so together they are the state at any later moment.
pub(crate) struct Snapshot<V: Value> {
    memory: Arc<Memory<V>>,
    lease: Lease,
    claim: Option<Arc<Claim>>,
}

impl<V: Value> Drop for Snapshot<V> {
    fn drop(&mut self) {
        self.memory.registry.release(&self.lease);
    }
}

impl<V: Value> Snapshot<V> {
    /// The newest state that is ordered, which a log may not have yet.
    pub fn new(memory: &Arc<Memory<V>>) -> Self {
        Self { memory: Arc::clone(memory), lease: memory.registry.lease(), claim: None }
    }

    /// The newest state that anyone may be told of.
    pub fn visible(memory: &Arc<Memory<V>>) -> Self {
        Self { memory: Arc::clone(memory), lease: memory.registry.lease_visible(), claim: None }
    }

    pub fn reserved(memory: &Arc<Memory<V>>, claim: &Arc<Claim>) -> Self {
        // The commit in flight may have been judged before the claim was made.
        Self::new(memory).catch_up(&pin());
        let lease = memory.registry.lease();
        Self { memory: Arc::clone(memory), lease, claim: Some(Arc::clone(claim)) }
    }

    #[inline]
    pub fn version(&self) -> u64 {
        self.lease.version()
    }

    #[inline]
    pub fn is_reserved(&self) -> bool {
        self.claim.is_some()
    }

    /// Whether an older transaction has overwritten a claimed key, so that reads may disagree.
    #[inline]
    pub fn is_broken(&self) -> bool {
        self.claim.as_ref().is_some_and(|claim| claim.is_broken_after(self.version()))
    }

    pub(super) fn lease(&self) -> &Lease {
        &self.lease
    }

    #[inline]
    pub fn get(&self, key: Probe<'_>) -> Option<V> {
        let guard = pin();
        self.protect_key(key, &guard);
        self.read(self.memory.index.get(key, &guard)?).cloned()
    }

    /// Looks at about `limit` boxes from the near side of `span`, and appends those that are present
    /// to `entries`. Returns the part of the span that is left.
    pub fn fetch(
        &self,
        span: &Span,
        reverse: bool,
        limit: usize,
        entries: &mut Vec<(Key, V)>,
    ) -> Option<Span> {
        self.offer(span, reverse, limit, |key, value| {
            entries.push((Key::new(key), value.clone()));
            true
        })
    }

    /// Like `fetch`, but it lends each entry to `take`, and stops before the first that is declined.
    #[inline]
    pub fn offer(
        &self,
        span: &Span,
        reverse: bool,
        limit: usize,
        mut take: impl FnMut(&[u8], &V) -> bool,
    ) -> Option<Span> {
        let guard = pin();
        let root = self.memory.index.ordered(&guard);
        let mut ranks = root.ranks(span);
        let (mut batch, mut rest) = (span.clone(), None);
        if ranks.len() > limit {
            let first = if reverse { ranks.end - limit } else { ranks.start };
            ranks = first..first + limit;
            let last = if reverse { ranks.start } else { ranks.end - 1 };
            root.walk(last..last + 1, false, &mut |vbox| {
                *batch.far(reverse) = Included(Key::new(vbox.key()));
                *rest.insert(span.clone()).near(reverse) = Excluded(Key::new(vbox.key()));
                ControlFlow::Break(())
            });
        }
        // Protecting the batch may let a commit in, so the tree is read again after it.
        self.protect_span(&batch, &guard);
        let newest = self.memory.index.ordered(&guard);
        if !std::ptr::eq(newest, root) {
            ranks = newest.ranks(&batch);
        }
        newest.walk(ranks, reverse, &mut |vbox| {
            if self.read(vbox).is_none_or(|value| take(vbox.key(), value)) {
                return ControlFlow::Continue(());
            }
            *rest.insert(span.clone()).near(reverse) = Included(Key::new(vbox.key()));
            ControlFlow::Break(())
        });
        rest
    }

    /// A quick test of a key's hash. A key that passes is the same here as in `older`, and needs no
    /// claim or mark to stay so.
    #[inline]
    pub fn surely_as_in(&self, older: &Self) -> impl Fn(u64) -> bool {
        let (is_same, version) = (std::ptr::eq(self, older), older.version());
        let unguarded = self.claim.is_none() && self.memory.read_marks.is_none();
        let written = &self.memory.written;
        move |hash| is_same || (unguarded && written.get(hash) <= version)
    }

    /// Whether `key` is the same here as in `older`. This counts as reading it.
    pub fn key_is_as_in(&self, older: &Self, key: Probe<'_>) -> bool {
        if self.surely_as_in(older)(key.hash) {
            return true;
        }
        let guard = pin();
        self.protect_key(key, &guard);
        self.memory.written.get(key.hash) <= older.version()
            || self.memory.index.get(key, &guard).is_none_or(|vbox| self.box_is_as_in(older, vbox))
    }

    /// Whether all of `span` is the same here as in `older`. This counts as scanning it.
    pub fn span_is_as_in(&self, older: &Self, span: &Span) -> bool {
        let guard = pin();
        self.protect_span(span, &guard);
        self.memory.all_boxes(span, &guard, |vbox| self.box_is_as_in(older, vbox))
    }

    /// How many boxes `span` has. Deleted keys count until they are collected.
    pub fn count_boxes(&self, span: &Span) -> usize {
        self.memory.index.ordered(&pin()).ranks(span).len()
    }

    /// The keys of every `stride`th box in `span` that are present. This is no read: it is only
    /// good for estimates.
    pub fn sample(&self, span: &Span, stride: usize) -> Vec<Key> {
        let guard = pin();
        let root = self.memory.index.ordered(&guard);
        let mut keys = Vec::new();
        for rank in root.ranks(span).step_by(stride) {
            root.walk(rank..rank + 1, false, &mut |vbox| {
                keys.extend(self.read(vbox).map(|_| Key::new(vbox.key())));
                ControlFlow::Break(())
            });
        }
        keys
    }

    /// Whether `key` is present. Like `sample`, this is no read.
    pub fn seems_to_have(&self, key: Probe<'_>) -> bool {
        self.memory.index.get(key, &pin()).is_some_and(|vbox| self.read(vbox).is_some())
    }

    fn box_is_as_in(&self, older: &Self, vbox: VBox<'_, V>) -> bool {
        // A reserved snapshot cannot tell what it saw in a box that has changed since it began.
        !vbox.changed_after(older.version())
            || (!older.is_reserved() && older.read(vbox) == self.read(vbox))
    }

    #[inline]
    fn read<'g>(&'g self, vbox: VBox<'g, V>) -> Option<&'g V> {
        vbox.read(if self.is_reserved() { u64::MAX } else { self.version() }, &self.lease)
    }

    /// Makes sure that no commit changes what this snapshot is about to see in `key`.
    #[inline]
    fn protect_key(&self, key: Probe<'_>, guard: &Guard) {
        match &self.claim {
            None => self.memory.mark_key(key, &self.lease, guard),
            Some(claim) if claim.add_key(key) => self.catch_up(guard),
            Some(_) => {}
        }
    }

    fn protect_span(&self, span: &Span, guard: &Guard) {
        match &self.claim {
            None => self.memory.mark_span(span, &self.lease, guard),
            Some(claim) if claim.expects(span) => {}
            Some(claim) => {
                claim.add_span(span.clone());
                self.catch_up(guard);
            }
        }
    }

    fn catch_up(&self, guard: &Guard) {
        self.memory.catch_up(&self.lease, true, guard);
    }
}

impl<V: Value> Memory<V> {
    /// Brings what a read or a write of the keys with these hashes will touch into the cache.
    pub fn warm(&self, hashes: &[u64]) {
        hashes.iter().for_each(|&hash| _ = std::hint::black_box(self.written.get(hash)));
        self.index.warm(hashes, &pin());
    }

    /// The visible value of `key`: a whole transaction of one read.
    pub fn get(&self, key: Probe<'_>) -> Option<V> {
        struct Held<'a, V: Value>(&'a Memory<V>, Lease);
        impl<V: Value> Drop for Held<'_, V> {
            fn drop(&mut self) {
                self.0.registry.release(&self.1);
            }
        }
        let Held(_, lease) = &Held(self, self.registry.lease_visible());
        let guard = pin();
        self.mark_key(key, lease, &guard);
        self.index.get(key, &guard)?.read(lease.version(), lease).cloned()
    }
}
