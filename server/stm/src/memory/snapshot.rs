//! Reading the store as it was at one version, without a lock.

use std::ops::Bound::{self, Excluded, Included};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use super::registry::Lease;
use super::trail::Changes;
use super::tree::Root;
use super::vbox::VBox;
use super::{Claim, Memory, MemoryRef, Reads, Value, Version};
use crate::key::{HashedKey, Key, Probe};
use crate::range::Span;
use crate::sync::{Guard, pin};

/// A consistent state of the store, whose versions are kept until it is dropped.
///
/// A *reserved* snapshot claims each key before reading it, and then reads the newest value. The
/// claim keeps all those values current, so together they are the state at any later moment.
pub(crate) struct Snapshot<V: Value> {
    memory: MemoryRef<V>,
    lease: Lease,
    claim: Option<Arc<Claim>>,
    /// What was written up to this snapshot, if the trail has told.
    changes: Option<Box<Changes>>,
}

impl<V: Value> Drop for Snapshot<V> {
    fn drop(&mut self) {
        self.memory.registry.release(&self.lease);
    }
}

impl<V: Value> Snapshot<V> {
    /// The newest state that is ordered, which a log may not have yet.
    #[inline]
    pub fn new(memory: &MemoryRef<V>) -> Self {
        Self::with_lease(memory, memory.registry.lease(), None)
    }

    /// The newest state that anyone may be told of.
    pub fn visible(memory: &MemoryRef<V>) -> Self {
        Self::with_lease(memory, memory.registry.lease_visible(), None)
    }

    pub fn reserved(memory: &MemoryRef<V>, claim: &Arc<Claim>) -> Self {
        // The commit in flight may have been judged before the claim was made.
        memory.finish_commit_in_flight();
        Self::with_lease(memory, memory.registry.lease(), Some(Arc::clone(claim)))
    }

    #[inline]
    fn with_lease(memory: &MemoryRef<V>, lease: Lease, claim: Option<Arc<Claim>>) -> Self {
        Self { memory: memory.clone(), lease, claim, changes: None }
    }

    /// Reads the trail, which makes it quick to compare this snapshot with older ones.
    pub fn read_trail(&mut self) {
        self.changes = self.memory.changes_up_to(self.version()).map(Box::new);
    }

    #[inline]
    pub fn version(&self) -> Version {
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

    pub(super) fn memory(&self) -> &MemoryRef<V> {
        &self.memory
    }

    #[inline]
    pub fn get(&self, key: Probe<'_>) -> Option<V> {
        self.get_with(key, V::clone)
    }

    #[inline]
    pub fn get_with<R>(&self, key: Probe<'_>, look: impl FnOnce(&V) -> R) -> Option<R> {
        let guard = pin();
        self.protect_key(key, &guard);
        self.memory.write_back_key(key.bytes, self.reads_at(), &guard);
        self.read(self.memory.index.get(key, &guard)?).map(look)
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
        let take = |key: &[u8], value: &V| {
            entries.push((Key::new(key), value.clone()));
            true
        };
        self.offer(span, reverse, limit, take).1
    }

    /// Like `fetch`, but it lends each entry to `take`, and stops before the first that is declined.
    /// It also returns the last key that was accepted.
    #[inline]
    pub fn offer(
        &self,
        span: &Span,
        reverse: bool,
        limit: usize,
        mut take: impl FnMut(&[u8], &V) -> bool,
    ) -> (Option<Key>, Option<Span>) {
        let (guard, mut last) = (pin(), None);
        let (root, ranks, mut rest_from) = self.next_batch(span, reverse, limit, &guard);
        root.walk(ranks, reverse, self.reads_at(), &mut |vbox| {
            let Some(value) = self.read(vbox) else { return ControlFlow::Continue(()) };
            if take(vbox.key(), value) {
                last = Some(vbox);
                return ControlFlow::Continue(());
            }
            rest_from = Some(Included(Key::new(vbox.key())));
            ControlFlow::Break(())
        });
        (last.map(|vbox| Key::new(vbox.key())), rest_from.map(|bound| span.from(bound, reverse)))
    }

    /// Chooses about `limit` boxes from the near side of `span`, and makes them safe to read. Also
    /// returns where the rest of the span begins.
    fn next_batch<'g>(
        &'g self,
        span: &Span,
        reverse: bool,
        limit: usize,
        guard: &'g Guard,
    ) -> (&'g Root<'g, V>, Range<usize>, Option<Bound<Key>>) {
        let (memory, version) = (&self.memory, self.reads_at());
        let (mut batch, mut rest_from) = (span.clone(), None);
        if let Some(unwritten) = memory.write_back_near_end(span, reverse, version, guard) {
            (*batch.far(reverse), rest_from) =
                (Excluded(unwritten.clone()), Some(Included(unwritten)));
        }
        let root = memory.index.ordered(guard);
        let mut ranks = root.skip_absent(root.ranks(&batch), reverse, version);
        if ranks.len() > limit {
            let first = if reverse { ranks.end - limit } else { ranks.start };
            ranks = first..first + limit;
            let last = Key::new(root.at(if reverse { ranks.start } else { ranks.end - 1 }).key());
            (*batch.far(reverse), rest_from) = (Included(last.clone()), Some(Excluded(last)));
        }
        if !self.is_guarded() {
            return (root, ranks, rest_from);
        }
        // Protecting the batch may let a commit in, so the tree is read again after it.
        self.protect_span(&batch, guard);
        memory.write_back_span(&batch, version, guard);
        let newest = memory.index.ordered(guard);
        (newest, if std::ptr::eq(newest, root) { ranks } else { newest.ranks(&batch) }, rest_from)
    }

    /// A quick test, mostly of a key's hash. A key that passes is the same here as in `older`, and needs no
    /// further claim or mark to stay so.
    #[inline]
    pub fn surely_as_in(&self, older: &Self) -> impl Fn(&HashedKey) -> bool {
        let (is_same, version) = (std::ptr::eq(self, older), older.version());
        let (written, is_unguarded) = (&self.memory.written, !self.is_guarded());
        let is_claimed =
            |key: &HashedKey| self.claim.as_ref().is_some_and(|it| it.expects_key(key.probe()));
        move |key| {
            is_same || (written.get(key.hash) <= version && (is_unguarded || is_claimed(key)))
        }
    }

    /// Whether `key` is the same here as in `older`. This counts as reading it.
    pub fn key_is_as_in(&self, older: &Self, key: Probe<'_>) -> bool {
        if std::ptr::eq(self, older) {
            return true;
        }
        let (memory, guard) = (&self.memory, &pin());
        self.protect_key(key, guard);
        if memory.written.get(key.hash) <= older.version() {
            return true;
        }
        memory.write_back_key(key.bytes, self.reads_at(), guard);
        memory.index.get(key, guard).is_none_or(|vbox| self.box_is_as_in(older, vbox))
    }

    /// Whether all of `span` is the same here as in `older`. This counts as scanning it.
    pub fn span_is_as_in(&self, older: &Self, span: &Span) -> bool {
        let (memory, guard) = (&self.memory, &pin());
        let is_same = |vbox| self.box_is_as_in(older, vbox);
        // A span that is claimed only now may have changed since this snapshot began.
        let is_still = self.claim.as_ref().is_none_or(|claim| claim.expects(span));
        let changes = self.changes.as_ref().filter(|_| is_still);
        if let Some(keys) = changes.and_then(|changes| changes.since(older.version(), span)) {
            return memory.all_boxes_of(keys, guard, is_same);
        }
        self.protect_span(span, guard);
        let unwritten = memory.backlog_after(older.version(), guard);
        !unwritten.is_some_and(|(version, writes)| version <= self.reads_at() && writes.meets(span))
            && memory.all_boxes(span, older.version(), guard, is_same)
    }

    /// Counts as making the reads that `reads` has of its own, so that no commit is backdated past them.
    pub fn protect_own(&self, reads: &Reads) {
        if self.is_guarded() {
            let ((keys, spans), guard) = (reads.own(), &pin());
            keys.iter().for_each(|key| self.protect_key(key.probe(), guard));
            spans.iter().for_each(|span| self.protect_span(span, guard));
        }
    }

    /// How many boxes `span` has. Deleted keys count until they are collected, and new ones once
    /// they are written back.
    pub fn count_boxes(&self, span: &Span) -> usize {
        self.memory.index.ordered(&pin()).ranks(span).len()
    }

    /// The keys of every `stride`th box in `span` that are present. This is no read: it is only
    /// good for estimates.
    pub fn sample(&self, span: &Span, stride: usize) -> Vec<Key> {
        let guard = pin();
        let root = self.memory.index.ordered(&guard);
        let boxes: Vec<_> = root.ranks(span).step_by(stride).map(|rank| root.at(rank)).collect();
        let present = boxes.into_iter().filter(|&vbox| self.seems_present(vbox, &guard));
        present.map(|vbox| Key::new(vbox.key())).collect()
    }

    /// Whether `key` is present. Like `sample`, this is no read.
    pub fn seems_to_have(&self, key: Probe<'_>) -> bool {
        let guard = &pin();
        self.memory.index.get(key, guard).is_some_and(|vbox| self.seems_present(vbox, guard))
    }

    /// Even an estimate may read a box only once it has every version that the lease can see.
    fn seems_present(&self, vbox: VBox<'_, V>, guard: &Guard) -> bool {
        self.memory.write_back_key(vbox.key(), self.reads_at(), guard);
        self.read(vbox).is_some()
    }

    fn box_is_as_in(&self, older: &Self, vbox: VBox<'_, V>) -> bool {
        // A reserved snapshot cannot tell what it saw in a box that has changed since it began.
        !vbox.changed_after(older.version())
            || (!older.is_reserved() && older.read(vbox) == self.read(vbox))
    }

    #[inline]
    fn reads_at(&self) -> Version {
        if self.is_reserved() { Version::NEWEST } else { self.version() }
    }

    #[inline]
    fn read<'g>(&'g self, vbox: VBox<'g, V>) -> Option<&'g V> {
        vbox.read(self.reads_at(), &self.lease)
    }

    /// Whether its reads need a claim or a mark.
    #[inline]
    fn is_guarded(&self) -> bool {
        self.is_reserved() || self.memory.read_marks.is_some()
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
        self.memory.catch_up(&self.lease, guard);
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
        self.write_back_key(key.bytes, lease.version(), &guard);
        self.index.get(key, &guard)?.read(lease.version(), lease).cloned()
    }
}
