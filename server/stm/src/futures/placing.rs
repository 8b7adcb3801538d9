//! What both orderings do with a part once they have found its position: show its effects to the parts
//! after it, and count its reads among the run's.

use std::sync::Arc;

use super::scope::State;
use super::{Effects, Fact, Halt, Memo, Note, Observed, Position, Premise, Scope};
use crate::memory::Value;

impl<V: Value> Scope<V> {
    /// Makes a segment a part of this run, or has the run replayed if its premise fails.
    pub(super) fn settle_segment(
        &self,
        state: &mut State<V>,
        position: Position,
        premise: &Premise<V>,
    ) {
        if matches!(state.halt, Some(Halt::Wait(_))) {
            return;
        }
        if premise.holds_in(&self.view_in(state, position)) {
            self.absorb(state, position, &premise.observed);
        } else {
            self.halt_in(state, Halt::Replay);
        }
    }

    /// Makes a memo's effects, and `note` about the future itself, visible after `position`.
    pub(super) fn apply(
        &self,
        state: &mut State<V>,
        position: Position,
        until: Position,
        effects: &Effects<V>,
        note: Note,
    ) {
        let notes = std::iter::once(note).chain(effects.notes.iter().cloned());
        self.timeline.add(position, until, true, &effects.writes, notes);
        state.guests.extend(effects.escaped.iter().map(|future| (future.name.id, future.clone())));
    }

    pub(super) fn apply_at_fork(&self, state: &mut State<V>, index: usize) {
        let child = &state.children[index];
        let (position, until, memo) = (child.position, child.until, Arc::clone(child.memo()));
        let note = Note { name: child.future.name.clone(), fact: Fact::Done(memo.outcome.clone()) };
        self.apply(state, position, until, &memo.effects, note);
    }

    /// Makes a memo that holds at `position` a part of this run.
    pub(super) fn settle_memo(&self, state: &mut State<V>, position: Position, memo: &Memo<V>) {
        self.absorb(state, position, &memo.premise.observed);
        state.placed += 1;
        state.descendants += memo.effects.futures;
        if let Some(wait) = memo.outcome.wait() {
            self.halt_in(state, Halt::Wait(wait));
        }
    }

    /// Adds to the run's own reads those of a settled part that the run did not answer itself.
    fn absorb(&self, state: &mut State<V>, position: Position, observed: &Arc<Observed>) {
        state.observed.stored.include(observed);
        if !self.is_strong() {
            state.readers.add(position, observed);
        }
        if observed.buffered.is_empty() && observed.futures.is_empty() {
            return;
        }
        let timeline = self.timeline.read_for_keys(observed.buffered.iter().len());
        let horizon = timeline.horizon(position);
        for key in
            observed.buffered.iter().filter(|key| timeline.get(key.probe(), horizon).is_none())
        {
            state.observed.buffered.push(key.probe());
        }
        for &id in &observed.futures {
            let is_own = state.by_id.contains_key(&id) || state.guests.contains_key(&id);
            let status = timeline.status(id, horizon);
            if !is_own && status.done.is_none() && status.joined.is_none() {
                state.observed.futures.push(id);
            }
        }
    }
}
