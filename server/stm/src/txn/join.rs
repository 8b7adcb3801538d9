//! Joining futures: the run's own, and those that it was handed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::poll::LONGEST_NAP;
use super::{Txn, run_future};
use crate::error::{Error, Result};
use crate::futures::{
    AtFork, Fact, Forked, Future, FutureId, Name, Note, Outcome, Scope, Standing, View,
};
use crate::memory::Value;

/// A join waits for the owner of a stale link that carries this many futures, rather than run it again.
const LONG_CHAIN_LINKS: usize = 8;
/// The owner may itself be polling for the run that waits for it, so the wait has an end.
const PATIENCE_WITH_OWNER: Duration = Duration::from_millis(20);

impl<V: Value> Txn<V> {
    /// Waits for `future`, running it here if no worker has, and returns what it returned.
    /// Joining again gives the same result and applies nothing again.
    pub fn join<T: Clone + 'static>(&mut self, future: &Future<T>) -> Result<T> {
        self.join_named(&future.name())?.to_result()
    }

    /// Whether `future` has a result. This does not wait, and its answer depends on timing.
    pub fn is_ready<T>(&mut self, future: &Future<T>) -> Result<bool> {
        self.replay.stop_recording();
        self.poll()?;
        let is_ready = self.has_result(future.id());
        if !is_ready {
            self.watch.expected = Some(future.id());
        }
        Ok(is_ready)
    }

    pub(super) fn join_named(&mut self, name: &Name) -> Result<Outcome> {
        self.poll()?;
        self.cut();
        let scope = self.own_scope();
        let standing = scope.standing(name.id);
        self.own_joins += usize::from(self.joined.insert(name.id.0) && standing.is_some());
        let outcome = match standing {
            Some(Standing::Undone(_)) => Err(Error::Undone),
            Some(Standing::AtFork(outcome)) => Ok(outcome),
            Some(_) if self.is_strong() => {
                self.wait_for(&scope, Some(name.id), |_| match scope.standing(name.id) {
                    Some(Standing::AtFork(outcome)) => Some(outcome),
                    _ => None,
                })
            }
            Some(_) => self.join_own_weakly(name.id),
            None => self.join_foreign(name.id),
        };
        let outcome = outcome.inspect_err(|_| self.replay.stop_recording())?;
        if let Some(wait) = outcome.wait() {
            return Err(self.interrupt(wait.to_error()));
        }
        self.replay.joined(&outcome);
        if outcome.failure().is_some() {
            self.notes.push(Note { name: name.clone(), fact: Fact::Joined(outcome.clone()) });
        }
        Ok(outcome)
    }

    fn join_own_weakly(&mut self, id: FutureId) -> Result<Outcome> {
        if let Some(outcome) = self.place_at_fork(id)? {
            return Ok(outcome);
        }
        match self.own_scope().standing(id) {
            Some(Standing::Finished(future)) => self.place_at_join(future),
            _ => unreachable!("no other run moves a future on while this one is not waiting"),
        }
    }

    /// Under weak ordering, places a future of this run at its fork if it may go there. Returns its
    /// outcome if it has then taken effect, there or at a join.
    pub(super) fn place_at_fork(&mut self, id: FutureId) -> Result<Option<Outcome>> {
        let scope = self.own_scope();
        if scope.view(self.position).outcome(id).is_some() {
            return Ok(self.observe(id));
        }
        loop {
            self.wait_for(&scope, Some(id), |_| scope.has_finished(id).then_some(()))?;
            match scope.try_at_fork(id) {
                AtFork::Placed(outcome) => return Ok(Some(outcome)),
                AtFork::Refused => return Ok(None),
                AtFork::Requeued => {}
            }
        }
    }

    /// Joins a future that another run forked.
    fn join_foreign(&mut self, id: FutureId) -> Result<Outcome> {
        // A future before this point may join the same one.
        if self.careful && self.is_strong() {
            self.settle()?;
        }
        let (mut is_refreshed, mut patience_ends) = (false, None);
        loop {
            // The open segment is empty, so it can start from the newest view without waiting.
            let view = self.own_scope().view(self.position);
            let fate = view.fate(id);
            if let Some(outcome) = fate.outcome.and_then(|_| self.observe(id)) {
                return Ok(outcome);
            }
            if fate.escaped {
                let future = self.scopes().find_map(|scope| scope.guest(id));
                return self
                    .place_at_join(future.expect("an escaped future is some scope's guest"));
            }
            match self.find_owner(id) {
                Some((owner, Standing::Unfinished)) => {
                    self.wait_for(&owner, Some(id), |_| owner.has_finished(id).then_some(()))?;
                }
                Some((owner, Standing::Finished(future))) => {
                    if self.belongs_here(&owner, &future, &view, &mut patience_ends)? {
                        return self.place_at_join(future);
                    }
                }
                // This run is inside the nested transaction that failed, but its memo may serve a
                // repair in which that succeeds.
                Some((_, Standing::Undone(future))) if !self.is_strong() && !fate.undone => {
                    return self.place_at_join(future);
                }
                Some((_, Standing::AtFork(_))) if !is_refreshed => {
                    self.refresh()?;
                    is_refreshed = true;
                }
                _ => {
                    self.check()?;
                    return self.observe(id).ok_or(Error::Undone);
                }
            }
        }
    }

    /// Whether to place a finished future of `owner` at this join, rather than look again.
    ///
    /// It would become a part of this run's effects. Along a chain of joins those would grow without
    /// end, so a link goes to its fork if it can.
    fn belongs_here(
        &mut self,
        owner: &Arc<Scope<V>>,
        future: &Forked<V>,
        view: &View<V>,
        patience_ends: &mut Option<Instant>,
    ) -> Result<bool> {
        let Some(memo) = future.memo.as_ref().filter(|memo| memo.effects.is_link()) else {
            return Ok(true);
        };
        let seen = self.crew.signal.count();
        if let Some(at_fork) = owner.try_at_fork_for_other(future.name.id) {
            return Ok(matches!(at_fork, AtFork::Refused));
        }
        // A long chain goes stale when its owner starts to place the links. Running it again here
        // would nest each link inside the next, only to be stale once more.
        let now = self.check()?;
        if !memo.effects.carries(LONG_CHAIN_LINKS)
            || now >= *patience_ends.get_or_insert(now + PATIENCE_WITH_OWNER)
            || memo.premise.holds_in(view)
        {
            return Ok(true);
        }
        self.crew.signal.wait(seen, LONGEST_NAP);
        Ok(false)
    }

    /// Under weak ordering, makes a future take effect here, running it again if its reads changed.
    fn place_at_join(&mut self, mut future: Forked<V>) -> Result<Outcome> {
        if let Some(outcome) = self.observe(future.name.id) {
            return Ok(outcome);
        }
        let (position, scope) = (self.position - 1, self.own_scope());
        loop {
            if let Some(outcome) = scope.try_at_join(position, &future) {
                return Ok(outcome);
            }
            run_future(&scope, &mut future, scope.view(position));
            self.check()?;
        }
    }

    /// Looks up whether a future has taken effect, in a segment of its own so that the answer is validated.
    fn observe(&mut self, id: FutureId) -> Option<Outcome> {
        self.set_view(self.own_scope().view(self.position));
        let outcome = self.view.outcome(id);
        self.observed.futures.push(id);
        self.cut();
        outcome
    }

    pub(super) fn find_owner(&self, id: FutureId) -> Option<(Arc<Scope<V>>, Standing<V>)> {
        self.scopes().find_map(|scope| Some((Arc::clone(scope), scope.standing(id)?)))
    }

    /// A future that no enclosing run forked came out of a finished one, and has finished too.
    pub(super) fn has_result(&self, id: FutureId) -> bool {
        if let Some(scope) = self.scope.as_ref().filter(|_| self.is_strong() && !self.careful) {
            scope.place_tentatively(id);
        }
        !matches!(self.find_owner(id), Some((_, Standing::Unfinished)))
    }
}
