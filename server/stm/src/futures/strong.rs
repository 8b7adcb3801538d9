//! Strong ordering: every future is placed at its fork, in program order.

use std::sync::Arc;

use super::scope::{Phase, State};
use super::{FutureId, Halt, Position, Premise, Scope};
use crate::key::{HashSet, HashedKey};
use crate::memory::{Value, WriteSet};

pub(super) enum Unsettled<V: Value> {
    Segment(Position, Premise<V>),
    Future(usize),
}

impl<V: Value> State<V> {
    /// The first future that is not placed. A run of it that starts now cannot be stale.
    pub fn frontier(&self) -> Option<usize> {
        match self.unsettled.front()? {
            Unsettled::Future(index) => Some(*index),
            Unsettled::Segment(..) => None,
        }
    }
}

impl<V: Value> Scope<V> {
    /// Whether every part so far is validated and placed.
    pub fn is_settled(&self) -> bool {
        let state = self.state.lock();
        state.unsettled.is_empty() && state.halt.is_none()
    }

    pub fn unsettled_parts(&self) -> usize {
        self.state.lock().unsettled.len()
    }

    /// Lets the run use a finished future without waiting for slower ones before it. That is a bet:
    /// if one of them turns out to change what this one read, the run is replayed.
    pub fn place_tentatively(self: &Arc<Self>, id: FutureId) {
        let state = &mut *self.state.lock();
        let Some(&index) = state.by_id.get(&id) else { return };
        let child = &state.children[index];
        if child.phase == Phase::Finished
            && child.memo().outcome.wait().is_none()
            && child.memo().premise.holds_in(&self.view_in(state, child.position))
        {
            self.apply_at_fork(state, index);
            state.children[index].phase = Phase::Tentative;
            self.announce(state);
        }
    }

    /// Settles parts in order, as far as their futures have finished.
    pub(super) fn advance(&self, state: &mut State<V>) {
        while state.halt.is_none() {
            match state.unsettled.pop_front() {
                Some(Unsettled::Segment(position, premise)) => {
                    self.settle_segment(state, position, &premise)
                }
                Some(Unsettled::Future(index)) if self.settle_future(state, index) => {}
                Some(blocked) => return state.unsettled.push_front(blocked),
                None => return,
            }
        }
    }

    fn settle_future(&self, state: &mut State<V>, index: usize) -> bool {
        let child = &state.children[index];
        let (phase, position, ran_ahead) = (child.phase, child.position, child.ran_ahead);
        if matches!(phase, Phase::Queued | Phase::Running) {
            return false;
        }
        let memo = Arc::clone(child.memo());
        if !memo.premise.holds_in(&self.view_in(state, position)) {
            if phase == Phase::Tentative {
                self.halt_in(state, Halt::Replay);
                return false;
            }
            state.children[index].phase = Phase::Queued;
            if ran_ahead {
                state.throttle.miss();
            }
            self.retry_other_victims(state, index);
            return false;
        }
        if phase == Phase::Finished {
            self.apply_at_fork(state, index);
        }
        self.settle_memo(state, position, &memo);
        state.children[index].phase = Phase::Placed;
        state.throttle.placed(ran_ahead);
        true
    }

    /// A write that made the future at `frontier` stale has often done the same to those that ran
    /// beside it. They run again now, in parallel, unless they read what one before them is likely
    /// to write: those would only be stale again.
    fn retry_other_victims(&self, state: &mut State<V>, frontier: usize) {
        let end = state.children.len().min(frontier + 1 + 2 * self.crew.max_helpers());
        let children = state.children.iter().enumerate().take(end).skip(frontier);
        let memos = children.filter_map(|(index, it)| Some((index, it, it.future.memo.as_ref()?)));
        let (mut expected, mut victims) = (Vec::<&WriteSet<V>>::new(), Vec::new());
        // The hashes of the first `hashed` sets of `expected`.
        let (mut expected_hashes, mut hashed) = (HashSet::default(), 0);
        for (index, child, memo) in memos {
            let observed = &memo.premise.observed;
            let may_retry =
                child.phase == Phase::Finished && !child.was_retried && observed.futures.is_empty();
            if may_retry && (!observed.buffered.is_empty() || observed.stored.has_keys()) {
                let writes = expected[hashed..].iter().flat_map(|writes| writes.iter());
                expected_hashes.extend(writes.map(|write| write.key.hash));
                hashed = expected.len();
            }
            let mut is_safe = |key: &HashedKey| !expected_hashes.contains(&key.hash);
            if may_retry
                && observed.buffered.iter().all(&mut is_safe)
                && observed.stored.all_keys(&mut is_safe)
                && observed.stored.all_spans(&mut |span| !expected.iter().any(|it| it.meets(span)))
                && !memo.premise.holds_in(&self.view_in(state, child.position))
            {
                victims.push(index);
            }
            expected.push(&memo.effects.writes);
        }
        for index in victims {
            let child = &mut state.children[index];
            (child.phase, child.was_retried) = (Phase::Queued, true);
            state.retries.push_back(index);
        }
    }
}
