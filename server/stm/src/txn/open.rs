//! A transaction that its caller drives step by step.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::attempts::Progress;
use super::run::Finished;
use super::{Attempts, Setting, Txn};
use crate::error::{Error, Result};
use crate::futures::{Crew, View};
use crate::memory::{Snapshot, Value};
use crate::options::{Committed, Options};

/// A transaction from [`Store::begin`](crate::Store::begin). Dropping it rolls it back.
///
/// The caller's code cannot be run again. So under strong ordering a read waits for the futures
/// forked before it, and the commit may fail with [`Error::Conflict`]. After an interrupt, all that
/// is left is to drop it.
pub struct OpenTxn<V: Value> {
    txn: Txn<V>,
    waiting: Option<Box<WaitingCommit<V>>>,
}

/// A commit that was interrupted, and may be tried again.
type WaitingCommit<V> = (Finished<V, ()>, Progress<V>);

impl<V: Value> OpenTxn<V> {
    pub(crate) fn new(crew: &Arc<Crew<V>>) -> Self {
        let view = View::of(Snapshot::visible(&crew.engine.memory));
        let mut txn = Txn::new(&Setting::top_level(crew, None), view, None);
        txn.careful = true;
        txn.replay.stop_recording();
        Self { txn, waiting: None }
    }

    /// Replaces the deadline, budget, control and `no_wait` of the caller's own steps. Futures, and
    /// all other settings, stay with the options that the transaction began with.
    pub fn set_options(&mut self, options: &Options) {
        self.txn.watch.set_options(options);
    }

    /// Runs `body`, which may [suspend](Txn::suspend) as long as it has neither forked nor joined a
    /// future. After [`Error::Suspended`] its writes are undone, and the transaction can go on.
    pub fn suspendable_step<T>(
        &mut self,
        body: impl FnOnce(&mut Txn<V>) -> Result<T>,
    ) -> Result<T> {
        let mut suspension = None;
        let outcome = self.txn.nested(|txn| {
            txn.step_start = Some(txn.futures_met());
            let result = body(txn);
            txn.step_start = None;
            suspension = txn.watch.interrupt.take_if(|it| matches!(it, Error::Suspended { .. }));
            if suspension.is_some() { Err(Error::Undone) } else { Ok(result) }
        })?;
        suspension.map_or(outcome.flatten(), Err)
    }

    /// The version that it reads.
    pub fn version(&self) -> u64 {
        self.txn.view.snapshot().version().0
    }

    /// Joins the futures that are left, and commits.
    pub fn commit(mut self) -> Result<Committed<()>> {
        self.try_commit()
    }

    /// Like [`OpenTxn::commit`], but after [`Error::WouldWait`] it may be called again. Whatever it
    /// returns, the transaction takes no more operations.
    pub fn try_commit(&mut self) -> Result<Committed<()>> {
        // The caller could not start again on another thread.
        if self.txn.options().budget.is_some() {
            self.set_options(&Options { budget: None, ..self.txn.options().clone() });
        }
        let (mut finished, progress) = match self.waiting.take() {
            Some(waiting) => *waiting,
            None => (self.txn.finish(Ok(()))?, Progress::default()),
        };
        self.txn.interrupt(Error::Cancelled);
        let mut attempts = Attempts {
            epoch: None,
            crew: &self.txn.crew,
            options: self.txn.options(),
            progress,
            withheld: None,
        };
        match attempts.commit(&mut finished) {
            Ok((version, stats)) => {
                finished.result.map(|value| Committed { value, version, stats })
            }
            Err(error) => {
                match error {
                    Error::Conflict => attempts.count_conflict(),
                    Error::WouldWait => {
                        self.waiting = Some(Box::new((finished, attempts.progress)));
                    }
                    _ => {}
                }
                Err(error)
            }
        }
    }
}

impl<V: Value> Deref for OpenTxn<V> {
    type Target = Txn<V>;

    fn deref(&self) -> &Txn<V> {
        &self.txn
    }
}

impl<V: Value> DerefMut for OpenTxn<V> {
    fn deref_mut(&mut self) -> &mut Txn<V> {
        &mut self.txn
    }
}
