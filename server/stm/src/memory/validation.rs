//! Checking at commit that a transaction's reads still hold, scanned spans included.

use std::ops::ControlFlow;

use super::backdating::MAX_BACKDATED_WRITES;
use super::queue::Record;
use super::reads::Footprint;
use super::vbox::VBox;
use super::{Memory, Proposal, Refusal, Value};
use crate::range::Span;
use crate::sync::Guard;

/// Up to this many keys are simply looked at again when another commit gets in first.
const RECHECK_LIMIT: usize = 32;

/// One commit's progress. The boxes are looked at once, and after that only the records that arrive
/// meanwhile, so a large read set catches up with any stream of small commits.
pub(super) struct Validation<'a, 'g, V: Value> {
    memory: &'g Memory<V>,
    proposal: &'a Proposal<'a, V>,
    checked_up_to: Option<&'g Record<V>>,
    footprint: Option<Footprint>,
    /// The first version that changed something that was read.
    overtaken_at: Option<u64>,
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
    ) -> Result<Option<u64>, Refusal> {
        let Proposal { snapshot, reads, .. } = self.proposal;
        if snapshot.is_reserved() {
            return if snapshot.is_broken() { Err(Refusal::Conflict) } else { Ok(None) };
        }
        if reads.is_empty() {
            return Ok(None);
        }
        let carry_on = match self.checked_up_to.replace(last) {
            Some(checked) if !reads.is_within(RECHECK_LIMIT) => self.check_records(checked, last),
            _ => last.stamp.version <= snapshot.version() || self.check_boxes(guard),
        };
        if carry_on { Ok(self.overtaken_at) } else { Err(Refusal::Conflict) }
    }

    fn check_boxes(&mut self, guard: &'g Guard) -> bool {
        let (memory, reads, version) =
            (self.memory, self.proposal.reads, self.proposal.snapshot.version());
        let mut check = |vbox: VBox<'_, V>| {
            !vbox.changed_after(version) || self.overtaken(|| vbox.first_change_after(version))
        };
        reads.all_keys_but(&|hash| memory.written.get(hash) <= version, &mut |key| {
            memory.index.get(key.probe(), guard).is_none_or(&mut check)
        }) && reads.all_spans(&mut |span| memory.all_boxes(span, guard, &mut check))
    }

    fn check_records(&mut self, checked: &Record<V>, last: &Record<V>) -> bool {
        std::iter::successors(checked.next(), |record| record.next())
            .take_while(|record| record.stamp.version <= last.stamp.version)
            .filter(|record| record.is_accepted())
            .all(|record| {
                let footprint =
                    self.footprint.get_or_insert_with(|| self.proposal.reads.footprint());
                !record.writes().any(|write| footprint.contains(write.key.probe()))
                    || self.overtaken(|| Some(record.stamp.visible_from))
            })
    }

    /// Notes a stale read, and returns whether the commit still has a chance.
    fn overtaken(&mut self, at: impl FnOnce() -> Option<u64>) -> bool {
        // A ticket lets a commit past younger claims, whose reads have left no marks yet. And
        // with a log, a backdated write would be visible before it is logged.
        let Proposal { reservation, writes, .. } = self.proposal;
        if self.memory.read_marks.is_none()
            || reservation.is_some()
            || self.memory.outbox.is_attached()
            || writes.len() > MAX_BACKDATED_WRITES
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
    /// Whether every box in `span` passes `test`. A key that was added or deleted since a leased
    /// version still has a box, so this finds phantoms.
    pub(super) fn all_boxes<'g>(
        &'g self,
        span: &Span,
        guard: &'g Guard,
        mut test: impl FnMut(VBox<'g, V>) -> bool,
    ) -> bool {
        let root = self.index.ordered(guard);
        let mut passed = true;
        root.walk(root.ranks(span), false, &mut |vbox| {
            passed = test(vbox);
            if passed { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        passed
    }
}
