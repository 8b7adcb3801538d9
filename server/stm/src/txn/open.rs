//! A transaction that its caller drives step by step.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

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
pub struct OpenTxn<V: Value>(Txn<V>);

impl<V: Value> OpenTxn<V> {
    pub(crate) fn new(crew: &Arc<Crew<V>>) -> Self {
        let view = View::of(Snapshot::visible(&crew.engine.memory));
        let mut txn = Txn::new(&Setting::top_level(crew, None), view, None);
        txn.careful = true;
        txn.replay.stop_recording();
        Self(txn)
    }

    /// Replaces the deadline, budget, control and `no_wait` of the caller's own steps. Futures, and
    /// all other settings, stay with the options that the transaction began with.
    pub fn set_options(&mut self, options: &Options) {
        self.0.watch.set_options(options);
    }

    /// The version that it reads.
    pub fn version(&self) -> u64 {
        self.0.view.snapshot().version()
    }

    /// Joins the futures that are left, and commits.
    pub fn commit(mut self) -> Result<Committed<()>> {
        let mut finished = self.0.finish(Ok(()))?;
        let mut attempts = Attempts::new(&self.0.crew, self.0.options());
        let (version, stats) = attempts.commit(&mut finished).inspect_err(|error| {
            if matches!(error, Error::Conflict) {
                attempts.count_conflict();
            }
        })?;
        finished.result.map(|value| Committed { value, version, stats })
    }
}

impl<V: Value> Deref for OpenTxn<V> {
    type Target = Txn<V>;

    fn deref(&self) -> &Txn<V> {
        &self.0
    }
}

impl<V: Value> DerefMut for OpenTxn<V> {
    fn deref_mut(&mut self) -> &mut Txn<V> {
        &mut self.0
    }
}
