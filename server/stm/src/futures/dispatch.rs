//! Handing a scope's futures to threads, and taking back their results.

use std::cell::Cell;
use std::sync::Arc;

use super::scope::{Phase, State};
use super::{Forked, FutureId, Halt, Scope, View};
use crate::memory::Value;
use crate::txn::run_future;

/// Beyond this many jobs on one stack, a join starts a chain of futures from its first link.
const MAX_NESTED_JOBS: usize = 32;

thread_local! {
    static NESTED_JOBS: Cell<usize> = const { Cell::new(0) };
}

/// A claim on one run of a future.
#[must_use = "the future stays claimed until its job is run"]
pub(crate) struct Job<V: Value> {
    scope: Arc<Scope<V>>,
    index: usize,
    future: Forked<V>,
    view: View<V>,
}

impl<V: Value> Job<V> {
    pub fn run(self) {
        let Self { scope, index, mut future, view } = self;
        NESTED_JOBS.set(NESTED_JOBS.get() + 1);
        let finished = run_future(&scope, &mut future, view);
        NESTED_JOBS.set(NESTED_JOBS.get() - 1);
        scope.take_back(index, future, finished);
    }
}

impl<V: Value> Scope<V> {
    /// Claims the future that most deserves a spare thread.
    pub(super) fn claim_next(self: &Arc<Self>) -> Option<Job<V>> {
        let state = &mut *self.state.lock();
        let job = self.next_on_offer(state).map(|index| self.claim(state, index));
        self.offer(state);
        job
    }

    /// The queued future that stands in the way of joining `id`, or of finishing if that is `None`.
    fn needed(&self, state: &State<V>, id: Option<FutureId>) -> Option<usize> {
        let first_before =
            |end| (state.next_to_offer..end).find(|&index| self.is_wanted(state, index));
        let index = match id {
            _ if self.is_strong() => state.frontier()?,
            Some(id) if NESTED_JOBS.get() < MAX_NESTED_JOBS => *state.by_id.get(&id)?,
            Some(id) => state.by_id.get(&id).map(|&index| first_before(index).unwrap_or(index))?,
            None => {
                let retry =
                    state.retries.iter().copied().find(|&index| self.is_wanted(state, index));
                retry.or_else(|| first_before(state.children.len()))?
            }
        };
        self.is_wanted(state, index).then_some(index)
    }

    /// Claims the queued future that stands in the way of joining `id`, or of finishing.
    pub fn claim_needed(self: &Arc<Self>, id: Option<FutureId>) -> Option<Job<V>> {
        let state = &mut *self.state.lock();
        let job = self
            .needed(state, id)
            .filter(|_| !self.is_halted())
            .map(|index| self.claim(state, index));
        self.offer(state);
        job
    }

    /// The future that `claim_needed` would claim.
    pub fn next_needed(&self, id: Option<FutureId>) -> Option<FutureId> {
        let state = self.state.lock();
        self.needed(&state, id).map(|index| state.children[index].future.name.id)
    }

    /// Whether helpers are invited. They are not while speculation is paused.
    pub fn is_offering(&self) -> bool {
        self.state.lock().is_offering
    }

    /// Tells the transaction's other threads that something changed here.
    pub(super) fn announce(self: &Arc<Self>, state: &mut State<V>) {
        self.offer(state);
        self.crew.signal.notify();
    }

    pub(super) fn offer(self: &Arc<Self>, state: &mut State<V>) {
        if self.next_on_offer(state).is_none() {
            return self.stop_offering(state);
        }
        if !std::mem::replace(&mut state.is_offering, true) {
            self.crew.offer(self);
        }
        self.crew.recruit();
    }

    pub(super) fn stop_offering(&self, state: &mut State<V>) {
        if std::mem::take(&mut state.is_offering) {
            self.crew.withdraw(self);
        }
    }

    fn next_on_offer(self: &Arc<Self>, state: &mut State<V>) -> Option<usize> {
        if state.throttle.is_paused() || self.is_halted() || self.crew.fatal.get().is_some() {
            return None;
        }
        if let Some(frontier) = state.frontier().filter(|&index| self.is_wanted(state, index)) {
            return Some(frontier);
        }
        while let Some(&index) = state.retries.front() {
            if self.is_wanted(state, index) {
                return Some(index);
            }
            state.retries.pop_front();
        }
        while state.next_to_offer < state.children.len() {
            if self.is_wanted(state, state.next_to_offer) {
                return Some(state.next_to_offer);
            }
            state.next_to_offer += 1;
        }
        None
    }

    /// Under strong ordering even an undone future must run, since later code may have needed its writes.
    fn is_wanted(&self, state: &State<V>, index: usize) -> bool {
        state.children.get(index).is_some_and(|child| {
            child.phase == Phase::Queued && (self.is_strong() || !child.is_undone())
        })
    }

    fn claim(self: &Arc<Self>, state: &mut State<V>, index: usize) -> Job<V> {
        let ran_ahead = state.frontier() != Some(index);
        let view = self.view_in(state, state.children[index].position);
        let child = &mut state.children[index];
        (child.phase, child.ran_ahead) = (Phase::Running, ran_ahead);
        let future = child.future.clone();
        child.future.has_run = true;
        Job { scope: Arc::clone(self), index, future, view }
    }

    fn take_back(self: &Arc<Self>, index: usize, future: Forked<V>, finished: bool) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let Some(child) = state.children.get_mut(index) else { return };
        let superseded = std::mem::replace(&mut child.future, future);
        state.finished += usize::from(finished && superseded.memo.is_none());
        child.phase = if finished { Phase::Finished } else { Phase::Queued };
        // Under strong ordering one more try ahead of its turn is all that a future gets.
        if !finished && (!self.is_strong() || !std::mem::replace(&mut child.was_retried, true)) {
            state.retries.push_back(index);
        }
        if state.base.snapshot().is_broken() {
            self.halt_in(state, Halt::Abandon);
        }
        self.advance(state);
        self.announce(state);
        drop(guard);
        drop(superseded);
    }
}
