//! Checking at commit that a transaction's reads still hold, scanned spans included.

use std::ops::ControlFlow;

use super::paths::Path;
use super::queue::Record;
use super::trail::Changes;
use super::vbox::{MOST_BACKDATING, VBox};
use super::{Footprint, Memory, Proposal, Refusal, Value, Version};
use crate::key::{Key, Probe};
use crate::range::Span;
use crate::sync::Guard;

/// Up to this many keys are simply looked at again when another commit gets in first.
const RECHECK_LIMIT: usize = if cfg!(test) { 2 } else { 32 };

/// One commit's progress. The boxes are looked at once, and after that only the records that arrive
/// meanwhile, so a large read set catches up with any stream of small commits.
pub(super) struct Validation<'a, 'g, V: Value> {
    memory: &'g Memory<V>,
    proposal: &'a Proposal<'a, V>,
    checked_up_to: Option<&'g Record<V>>,
    footprint: Option<Footprint>,
    /// The first version that changed something that was read.
    overtaken_at: Option<Version>,
}

impl<'a, 'g, V: Value> Validation<'a, 'g, V> {
    pub fn new(memory: &'g Memory<V>, proposal: &'a Proposal<'a, V>) -> Self {
        Self { memory, proposal, checked_up_to: None, footprint: None, overtaken_at: None }
    }

    /// Extends the check to `last`. If the reads went stale but the commit may yet be backdated,
    /// returns the version that it must precede.
    pub fn advance(
        &mut self,
        last: &'g Record<V>,
        guard: &'g Guard,
    ) -> Result<Option<Version>, Refusal> {
        let Proposal { snapshot, reads, .. } = self.proposal;
        if snapshot.is_reserved() {
            return if snapshot.is_broken() { Err(Refusal::Conflict) } else { Ok(None) };
        }
        if reads.is_empty() {
            return Ok(None);
        }
        let last_version = last.stamp.version;
        let carry_on = match self.checked_up_to.replace(last) {
            Some(checked) if !reads.is_within(RECHECK_LIMIT) => {
                self.check_records(checked, last_version)
            }
            _ => {
                last_version <= snapshot.version()
                    || (self.check_backlog(guard) && self.check_boxes(last_version, guard))
            }
        };
        // A box may show a commit that came after `last`, in which case the append will fail.
        let is_near = |at: Version| last_version.0.saturating_sub(at.0) < MOST_BACKDATING;
        if carry_on && self.overtaken_at.is_none_or(is_near) {
            Ok(self.overtaken_at)
        } else {
            Err(Refusal::Conflict)
        }
    }

    #[inline]
    fn check_backlog(&mut self, guard: &'g Guard) -> bool {
        let Proposal { snapshot, reads, .. } = self.proposal;
        let Some((version, writes)) = self.memory.backlog_after(snapshot.version(), guard) else {
            return true;
        };
        let is_untouched = reads.all_spans(&mut |span| !writes.meets(span))
            && reads.all_keys(&mut |key| writes.get(&key.key).is_none());
        if !is_untouched {
            Path::ConflictWithBacklog.take();
        }
        is_untouched || self.overtaken(|| Some(version))
    }

    fn check_boxes(&mut self, last: Version, guard: &'g Guard) -> bool {
        let (memory, Proposal { reads, snapshot, is_following, .. }) = (self.memory, self.proposal);
        let version = snapshot.version();
        let changes = is_following.then(|| memory.changes_up_to(last)).flatten();
        let mut check = |vbox: VBox<'_, V>| {
            !vbox.changed_after(version) || self.overtaken(|| vbox.first_change_after(version))
        };
        reads.all_keys_but(&|key| memory.written.get(key.hash) <= version, &mut |key| {
            memory.index.get(key.probe(), guard).is_none_or(&mut check)
        }) && reads.all_spans(&mut |span| match changes
            .as_ref()
            .and_then(|changes| changes.since(version, span))
        {
            Some(keys) => memory.all_boxes_of(keys, guard, &mut check),
            None => memory.all_boxes(span, version, guard, &mut check),
        })
    }

    fn check_records(&mut self, checked: &Record<V>, last: Version) -> bool {
        checked.successors_up_to(last).filter(|record| record.is_accepted()).all(|record| {
            let footprint = self.footprint.get_or_insert_with(|| self.proposal.reads.footprint());
            !record.meets(footprint) || self.overtaken(|| Some(record.stamp.visible_from))
        })
    }

    /// Notes a stale read, and returns whether the commit still has a chance.
    fn overtaken(&mut self, at: impl FnOnce() -> Option<Version>) -> bool {
        // A ticket lets a commit past younger claims, whose reads have left no marks yet. With a
        // log, a backdated write would be visible before it is logged. And a reader may have to
        // finish a backdated commit, so it must be small.
        if self.memory.read_marks.is_none()
            || self.proposal.reservation.is_some()
            || self.memory.outbox.is_attached()
            || self.proposal.is_large()
            || self.proposal.has_read_deadline
        {
            return false;
        }
        let Some(at) = at().filter(|&at| at > self.proposal.snapshot.version()) else {
            return false;
        };
        self.overtaken_at = Some(self.overtaken_at.map_or(at, |earlier| earlier.min(at)));
        true
    }
}

impl<V: Value> Memory<V> {
    /// Whether every box in `span` that may have changed since `version`, which is leased, passes
    /// `test`. A key that was added or deleted since then still has a box, so this finds phantoms.
    pub(super) fn all_boxes<'g>(
        &'g self,
        span: &Span,
        version: Version,
        guard: &'g Guard,
        mut test: impl FnMut(VBox<'g, V>) -> bool,
    ) -> bool {
        let root = self.index.ordered(guard);
        let mut passed = true;
        root.walk(root.ranks(span), false, version, &mut |vbox| {
            passed = test(vbox);
            if passed { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        passed
    }

    /// Whether the boxes of `keys`, which the trail gave for a span, pass `test`.
    pub(super) fn all_boxes_of<'g, 'k>(
        &'g self,
        mut keys: impl Iterator<Item = &'k Key>,
        guard: &'g Guard,
        mut test: impl FnMut(VBox<'g, V>) -> bool,
    ) -> bool {
        Path::SpanAgainstTrail.take();
        keys.all(|key| self.index.get(Probe::new(key), guard).is_none_or(&mut test))
    }

    /// A backdated commit changes the past, which the trail does not show.
    pub(super) fn changes_up_to(&self, last: Version) -> Option<Changes> {
        self.read_marks.is_none().then(|| self.trail.changes_up_to(last)).flatten()
    }
}
