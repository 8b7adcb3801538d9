//! Ending a transaction so that it can run again after a change: the `retry` of other STMs.
//!
//! A run that waits may be speculative, so its wait counts only where its reads hold. It finishes
//! like a run that failed, with a memo. Placing that memo halts the run around it, which then
//! finishes the same way. So the wait reaches the top level past any join or nested transaction,
//! and brings along all that was read on the way to it. A suspension takes the same way.

use super::Txn;
use super::run::Finished;
use crate::error::{Error, Result};
use crate::futures::{Effects, Halt};
use crate::memory::{Path, Value};

impl<V: Value> Txn<V> {
    /// Ends the whole transaction with [`Error::Waiting`], and writes nothing. Return the error.
    ///
    /// The transaction's [`Control`](crate::Control) then has [what it read](crate::Control::take_reads),
    /// for [`Waiters::register`](crate::Waiters::register). The engine has no clock, and only passes
    /// `until_ms` on. In a future, this ends the transaction where that future takes effect.
    ///
    /// ```
    /// # use tinedb_stm::{Control, Error, Options, Store};
    /// let (store, control) = (Store::<i64>::new(), Control::new());
    /// let taken = store.transact_with(&Options::new().control(control.clone()), |txn| {
    ///     txn.get("job")?.ok_or_else(|| txn.wait_for_change(None))
    /// });
    /// assert!(matches!(taken, Err(Error::Waiting { .. })));
    /// let waiter = store.waiters().register(control.take_reads().unwrap(), None);
    /// ```
    #[must_use]
    pub fn wait_for_change(&mut self, until_ms: Option<u64>) -> Error {
        self.interrupt(Error::Waiting { until_ms })
    }

    /// Ends the whole transaction with [`Error::Suspended`], so that its caller can wait without a
    /// thread for something outside the store, which `ticket` names, and then try again. Like
    /// [`Txn::wait_for_change`], it counts only where the reads that led to it hold.
    ///
    /// It does nothing unless the transaction is [suspendable](crate::Options::suspendable), or this
    /// is a [step](crate::OpenTxn::suspendable_step) that can be undone. The body must then do without.
    ///
    /// ```
    /// # use tinedb_stm::{Error, Options, Store};
    /// let store = Store::<i64>::new();
    /// let options = Options::new().suspendable(true);
    /// let ended = store.transact_with(&options, |txn| txn.suspend(7));
    /// assert!(matches!(ended, Err(Error::Suspended { ticket: 7 })));
    /// assert!(store.transact(|txn| txn.suspend(7)).is_ok());
    /// ```
    pub fn suspend(&mut self, ticket: u64) -> Result<()> {
        if self.crew.options.is_suspendable || self.step_start == Some(self.futures_met()) {
            return Err(self.interrupt(Error::Suspended { ticket }));
        }
        Ok(())
    }

    /// Grows with each fork, and each first join of a future.
    pub(super) fn futures_met(&self) -> usize {
        self.forks + self.joined.len()
    }

    /// The wait of a future that has taken effect in this run, if there is one.
    pub(super) fn placed_wait(&self) -> Option<Error> {
        let Some(Halt::Wait(wait)) = self.scope.as_ref()?.halted_for() else { return None };
        Some(wait.to_error())
    }

    /// Sums up a run that `wait` has interrupted. The error is another interrupt.
    pub(super) fn finish_waiting<T>(&mut self, mut wait: Error) -> Result<Finished<V, T>> {
        self.watch.interrupt = None;
        let (view, observed) = match self.scope.clone() {
            None => (self.view.clone(), std::mem::take(&mut self.observed)),
            Some(scope) => {
                if scope.halted_for().is_none() {
                    match self.settle_before_waiting() {
                        Ok(()) | Err(Error::Waiting { .. } | Error::Suspended { .. }) => {}
                        Err(interrupt) if interrupt.is_interrupt() => return Err(interrupt),
                        Err(failure) => wait = failure,
                    }
                }
                if let Some(earlier) = self.placed_wait() {
                    Path::WaitInFuture.take();
                    wait = earlier;
                } else if scope.halted_for().is_some() {
                    return Err(Error::Stale);
                }
                scope.take_premise()
            }
        };
        let effects = Effects::default();
        Ok(Finished { result: Err(wait), view, observed, effects, late_writes: Vec::new() })
    }

    /// The futures forked so far may change what the run read, or wait first.
    fn settle_before_waiting(&mut self) -> Result<()> {
        self.cut();
        if self.is_strong() {
            return self.settle();
        }
        self.own_scope()
            .not_at_fork()
            .into_iter()
            .try_for_each(|id| self.place_at_fork(id).map(drop))
    }
}
