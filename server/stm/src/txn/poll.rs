//! Interrupts: how a run learns that it is late, cancelled or stale, even in an endless loop.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Txn;
use crate::error::{Error, Result};
use crate::futures::{FutureId, Scope};
use crate::memory::Value;
use crate::options::Options;

/// Reading the clock costs about as much as a read, so only one poll in this many does.
const POLLS_PER_CHECK: u32 = 64;
const FIRST_REVIEW: Duration = Duration::from_millis(1);
const LONGEST_REVIEW_GAP: Duration = Duration::from_millis(16);
/// A review is followed by this many times its own duration of undisturbed running.
const REVIEW_COST_RATIO: u32 = 50;
/// A future that no worker has claimed for this long is run by whoever may depend on it.
const RESCUE_AFTER: Duration = Duration::from_millis(20);
/// Nothing signals a cancellation or a deadline, so a sleeping thread looks this often.
pub(super) const LONGEST_NAP: Duration = Duration::from_millis(5);

pub(super) struct Watch {
    /// Zero once `interrupt` is set, so that the fast path needs one test.
    polls_left: u32,
    pub interrupt: Option<Error>,
    /// An open transaction's settings for the request at hand, in place of the crew's.
    pub options: Option<Options>,
    budget_ends: Option<Instant>,
    next_review: Option<Instant>,
    review_gap: Duration,
    /// The unclaimed future that was in the way at the last review, and since when.
    stuck: Option<(FutureId, Instant)>,
    /// A future that the code has asked for since the last review, and that was not ready.
    pub expected: Option<FutureId>,
}

impl Watch {
    /// The budget counts from `started`, or else from now.
    pub fn new(options: &Options, started: Option<Instant>) -> Self {
        let end_of = |budget| started.unwrap_or_else(Instant::now).checked_add(budget);
        Self {
            polls_left: POLLS_PER_CHECK,
            interrupt: None,
            options: None,
            budget_ends: options.budget.and_then(end_of),
            next_review: None,
            review_gap: FIRST_REVIEW,
            stuck: None,
            expected: None,
        }
    }

    pub fn set_options(&mut self, options: &Options) {
        self.budget_ends = Self::new(options, None).budget_ends;
        self.options = Some(options.clone());
    }
}

impl<V: Value> Txn<V> {
    /// Returns an interrupt if the run has to stop. Every operation does this; call it in a loop that
    /// makes none. It takes a few nanoseconds, and now and then it may run one of the transaction's
    /// futures on this thread.
    #[inline]
    pub fn poll(&mut self) -> Result<()> {
        if self.watch.polls_left == 0 {
            return self.poll_now();
        }
        self.watch.polls_left -= 1;
        Ok(())
    }

    /// Like [`Txn::poll`], but always reads the clock. Call it after a step that may have been slow.
    #[cold]
    pub fn poll_now(&mut self) -> Result<()> {
        let now = self.check()?;
        self.watch.polls_left = POLLS_PER_CHECK;
        if self.is_review_due(now) {
            self.review(now)?;
            self.rescue(now)?;
        }
        Ok(())
    }

    /// Holds the thread for `duration`, unless the run is interrupted first. It stands in for slow
    /// work in tests and benchmarks.
    pub fn sleep(&mut self, duration: Duration) -> Result<()> {
        self.leave_budget()?;
        let start = Instant::now();
        loop {
            let now = self.check()?;
            let Some(left) = duration.checked_sub(now - start).filter(|left| !left.is_zero())
            else {
                return Ok(());
            };
            if self.is_review_due(now) {
                self.review(now)?;
            }
            std::thread::sleep(left.min(LONGEST_NAP));
        }
    }

    pub(super) fn options(&self) -> &Options {
        self.watch.options.as_ref().unwrap_or(&self.crew.options)
    }

    /// Says that long work comes next. If the transaction has a [budget](Options::budget), this
    /// interrupts it with [`Error::OverBudget`].
    pub fn leave_budget(&mut self) -> Result<()> {
        if self.options().budget.is_some() {
            Err(self.interrupt(Error::OverBudget))
        } else {
            Ok(())
        }
    }

    /// Makes `error` the answer to everything from now on, unless there is one already.
    pub(super) fn interrupt(&mut self, error: Error) -> Error {
        self.watch.polls_left = 0;
        self.watch.interrupt.get_or_insert(error).clone()
    }

    /// Fails if the run has been interrupted, without looking for new reasons.
    pub(super) fn check_interrupt(&self) -> Result<()> {
        self.watch.interrupt.clone().map_or(Ok(()), Err)
    }

    /// Fails if the run has to stop, and otherwise returns the time.
    pub(super) fn check(&mut self) -> Result<Instant> {
        self.check_interrupt()?;
        let now = Instant::now();
        let reason = if let Err(error) = self.options().check(now) {
            error
        } else if let Some(error) = self.crew.fatal.get() {
            error.clone()
        } else if self.watch.budget_ends.is_some_and(|end| now >= end) {
            Error::OverBudget
        } else if self.view.snapshot().is_broken() {
            Error::Stale
        } else if self.scopes().next().is_some_and(Scope::is_halted) {
            self.placed_wait().unwrap_or(Error::Stale)
        } else {
            return Ok(now);
        };
        Err(self.interrupt(reason))
    }

    pub(super) fn is_review_due(&mut self, now: Instant) -> bool {
        self.scopes().next().is_some()
            && now >= *self.watch.next_review.get_or_insert(now + FIRST_REVIEW)
    }

    /// Checks a run that has been going for a while against the futures placed meanwhile. Validation
    /// at its end would find the same, but a stale run may have no end.
    pub(super) fn review(&mut self, now: Instant) -> Result<()> {
        let result = self.refresh();
        let watch = &mut self.watch;
        watch.review_gap = (2 * watch.review_gap).min(LONGEST_REVIEW_GAP);
        watch.next_review = Some(
            now + watch
                .review_gap
                .max(REVIEW_COST_RATIO * now.elapsed())
                .min(Duration::from_millis(250)),
        );
        result
    }

    /// Moves the run, and those around it, onto the futures placed since they began.
    pub(super) fn refresh(&mut self) -> Result<()> {
        let scopes: Vec<_> = self.scopes().collect();
        scopes.into_iter().rev().for_each(|scope| scope.refresh_base());
        self.check()?;
        if self.view_is_old {
            return Ok(());
        }
        let view = self.view.refreshed();
        if view.agrees_with(&self.view, &self.observed) {
            self.set_view(view);
            return Ok(());
        }
        if self.scope.is_none() {
            return Err(self.interrupt(Error::Stale));
        }
        // The futures before the segment are not at fault, so they finish before it is judged.
        self.replay.stop_recording();
        self.cut();
        self.settle()?;
        self.check().map(drop)
    }

    /// Runs a future that this run may be waiting for in a loop, if all workers are doing the same.
    fn rescue(&mut self, now: Instant) -> Result<()> {
        let expected = self.watch.expected.take();
        let needed_in = |scope: &Arc<Scope<V>>, wanted: Option<FutureId>| {
            Some((Arc::clone(scope), wanted, scope.next_needed(wanted)?))
        };
        // Under weak ordering no read waits for a future. Only the run's own futures, and one that
        // it might as well join, are sure not to need it to finish first.
        let stuck = if self.is_strong() {
            self.scopes().find_map(|scope| needed_in(scope, None))
        } else {
            expected.and_then(|id| {
                let own = self.scope.as_ref().and_then(|scope| needed_in(scope, None));
                own.or_else(|| needed_in(&self.find_owner(id)?.0, Some(id)))
            })
        };
        let Some((scope, wanted, id)) = stuck else {
            self.watch.stuck = None;
            return Ok(());
        };
        match self.watch.stuck {
            Some((known, since)) if known == id => {
                if now - since >= RESCUE_AFTER {
                    while let Some(job) = scope.claim_needed(wanted) {
                        job.run();
                        self.check()?;
                    }
                }
            }
            _ => self.watch.stuck = Some((id, now)),
        }
        Ok(())
    }
}
