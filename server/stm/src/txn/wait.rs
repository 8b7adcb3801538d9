//! Waiting for futures, which means running them whenever that helps.

use std::sync::Arc;

use super::Txn;
use super::poll::LONGEST_NAP;
use crate::error::{Error, Result};
use crate::futures::{FutureId, Job, Scope};
use crate::memory::Value;

impl<V: Value> Txn<V> {
    /// Waits until every closed part of this run is validated and placed.
    pub(super) fn settle(&mut self) -> Result<()> {
        let scope = self.own_scope();
        self.wait_for(&scope, None, |_| scope.is_settled().then_some(()))
    }

    /// Waits until `done` has an answer, running what `owner` needs for the future `id` meanwhile.
    pub(super) fn wait_for<R>(
        &mut self,
        owner: &Arc<Scope<V>>,
        id: Option<FutureId>,
        done: impl FnMut(&Self) -> Option<R>,
    ) -> Result<R> {
        self.wait(|_| owner.claim_needed(id), done)
    }

    /// Waits until `done` has an answer, running what `claim` offers meanwhile.
    pub(super) fn wait<R>(
        &mut self,
        claim: impl Fn(&Self) -> Option<Job<V>>,
        done: impl FnMut(&Self) -> Option<R>,
    ) -> Result<R> {
        if self.is_strong() {
            return self.work_until(claim, done);
        }
        let scope = self.own_scope();
        scope.set_waiting(true);
        let answer = self.work_until(claim, done);
        scope.set_waiting(false);
        answer
    }

    fn work_until<R>(
        &mut self,
        claim: impl Fn(&Self) -> Option<Job<V>>,
        mut done: impl FnMut(&Self) -> Option<R>,
    ) -> Result<R> {
        loop {
            let seen = self.crew.signal.count();
            if let Some(answer) = done(self) {
                return Ok(answer);
            }
            let now = self.check()?;
            self.check_futures_limit()?;
            if self.is_review_due(now) {
                self.review(now)?;
            }
            // Another future would keep this thread from its own code, so a free helper has first claim.
            let help = || {
                (!self.crew.has_spare_helper())
                    .then(|| self.crew.claim(self.scope.as_deref()))
                    .flatten()
            };
            match claim(self).or_else(help) {
                Some(job) => job.run(),
                None => self.crew.signal.wait(seen, LONGEST_NAP),
            }
        }
    }

    /// Gives up on a run whose placed futures alone are too many, without waiting for the rest.
    fn check_futures_limit(&self) -> Result<()> {
        let limit = self.crew.options.max_futures;
        if self.own_scope().futures().0 > limit {
            Err(Error::TooManyFutures { limit })
        } else {
            Ok(())
        }
    }
}
