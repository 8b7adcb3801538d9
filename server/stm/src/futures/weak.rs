//! Weak ordering: a future is placed at its fork if nothing later read what it writes, and else at
//! its first join. A future is placed only between two of the run's segments, when all that the run
//! has read is known.

use std::sync::Arc;

use super::scope::{Phase, State};
use super::{Fact, Forked, FutureId, Note, Outcome, Position, Scope};
use crate::memory::{Value, WriteSet};

pub(crate) enum AtFork {
    Placed(Outcome),
    /// It may go there, but must run again first.
    Requeued,
    /// A later part read what it writes, or has joined it.
    Refused,
}

impl<V: Value> Scope<V> {
    /// Tries to place a future of this run at its fork.
    pub fn try_at_fork(self: &Arc<Self>, id: FutureId) -> AtFork {
        self.try_at_fork_in(&mut self.state.lock(), id)
    }

    /// Does the same for another run, which it can only while this one is waiting.
    pub fn try_at_fork_for_other(self: &Arc<Self>, id: FutureId) -> Option<AtFork> {
        let state = &mut *self.state.lock();
        (state.is_waiting && state.halt.is_none()).then(|| self.try_at_fork_in(state, id))
    }

    /// The run has no open segment from when it sets this until it clears it.
    pub fn set_waiting(&self, is_waiting: bool) {
        self.state.lock().is_waiting = is_waiting;
    }

    fn try_at_fork_in(self: &Arc<Self>, state: &mut State<V>, id: FutureId) -> AtFork {
        let index = state.by_id[&id];
        let child = &state.children[index];
        match child.phase {
            Phase::Queued | Phase::Running => return AtFork::Requeued,
            Phase::Tentative | Phase::Placed => {
                return AtFork::Placed(child.memo().outcome.clone());
            }
            Phase::Finished => {}
        }
        let (position, memo) = (child.position, Arc::clone(child.memo()));
        if child.is_undone() || self.timeline.read().has_notes(id) {
            return AtFork::Refused;
        }
        let is_missed = state.readers.would_miss(position, &memo.effects, &self.timeline);
        let holds = || memo.premise.holds_in(&self.view_in(state, position));
        // A stale link of a chain carries futures that its next run may find already placed.
        if is_missed && (!memo.effects.is_link() || holds()) {
            return AtFork::Refused;
        }
        if is_missed || !holds() {
            state.children[index].phase = Phase::Queued;
            state.retries.push_back(index);
            return AtFork::Requeued;
        }
        self.apply_at_fork(state, index);
        self.settle_memo(state, position, &memo);
        state.children[index].phase = Phase::Placed;
        self.announce(state);
        AtFork::Placed(memo.outcome.clone())
    }

    /// Places a finished future, of this run or another, at a join, if its memo holds there.
    pub fn try_at_join(&self, position: Position, future: &Forked<V>) -> Option<Outcome> {
        let state = &mut *self.state.lock();
        let memo = future
            .memo
            .as_ref()
            .filter(|memo| memo.premise.holds_in(&self.view_in(state, position)))?;
        let note = Note { name: future.name.clone(), fact: Fact::Joined(memo.outcome.clone()) };
        self.apply(state, position, Position::MAX, &memo.effects, note);
        self.settle_memo(state, position, memo);
        // A repair should find the memo that counted.
        if let Some(&index) = state.by_id.get(&future.name.id) {
            state.children[index].future = future.clone();
        }
        Some(memo.outcome.clone())
    }

    /// The futures of this run that are neither placed at their fork nor undone.
    pub fn not_at_fork(&self) -> Vec<FutureId> {
        let state = self.state.lock();
        let children = state
            .children
            .iter()
            .filter(|child| child.phase != Phase::Placed && !child.is_undone());
        children.map(|child| child.future.name.id).collect()
    }

    /// Notes that a future of this run is left to whoever joins it first.
    pub fn let_escape(&self, id: FutureId) {
        let state = &mut *self.state.lock();
        let child = &state.children[state.by_id[&id]];
        let note = Note { name: child.future.name.clone(), fact: Fact::Escaped };
        self.timeline.add(
            child.position,
            Position::MAX,
            true,
            &WriteSet::default(),
            std::iter::once(note),
        );
        state.guests.insert(id, child.future.clone());
    }

    /// A future that escaped into this run.
    pub fn guest(&self, id: FutureId) -> Option<Forked<V>> {
        self.state.lock().guests.get(&id).cloned()
    }
}
