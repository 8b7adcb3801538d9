//! Keeps a transaction from using a key that should have expired before it began.

use std::sync::atomic::Ordering::Relaxed;

use super::Txn;
use crate::error::{Error, Result};
use crate::key::{Key, Probe};
use crate::memory::Value;

impl<V: Value> Txn<V> {
    /// The time that [`Options::now`](crate::Options::now) gave the transaction.
    #[inline]
    pub fn now(&self) -> u64 {
        self.crew.options.now
    }

    /// To be called after reading a value that has a `deadline`. If that is no later than
    /// [`Txn::now`], this interrupts the transaction with [`Error::Overdue`]. A key that is reserved
    /// cannot be deleted yet, and so may still be read.
    #[inline]
    pub fn check_deadline(&mut self, key: &[u8], deadline: u64) -> Result<()> {
        if deadline < self.crew.earliest_deadline.load(Relaxed) {
            self.crew.earliest_deadline.fetch_min(deadline, Relaxed);
        }
        if deadline <= self.now() { self.refuse_overdue(key, deadline) } else { Ok(()) }
    }

    /// The earliest deadline that [`Txn::check_deadline`] was given, in any part of the transaction.
    pub fn earliest_deadline(&self) -> u64 {
        self.crew.earliest_deadline.load(Relaxed)
    }

    pub(super) fn is_overdue(&self, value: &V) -> bool {
        self.deadline_of(Some(value)) <= self.now()
    }

    /// `u64::MAX` stands for none.
    pub(super) fn deadline_of(&self, value: Option<&V>) -> u64 {
        self.crew.engine.memory.deadlines().of(value).unwrap_or(u64::MAX)
    }

    /// Like [`Txn::check_deadline`] before a write, so that the key's expiry comes first in the order
    /// of commits. This does not count as a read.
    #[inline]
    pub fn check_stored_deadline(&mut self, key: &[u8]) -> Result<()> {
        let earliest = self.crew.engine.memory.deadlines().earliest();
        // A reader's write fails anyway.
        if earliest.is_none_or(|it| it > self.now()) || self.read_only {
            return Ok(());
        }
        let deadline = self.deadline_of(self.view.snapshot().get(Probe::new(key)).as_ref());
        if deadline <= self.now() { self.refuse_overdue(key, deadline) } else { Ok(()) }
    }

    #[cold]
    fn refuse_overdue(&mut self, key: &[u8], deadline: u64) -> Result<()> {
        if self.crew.engine.memory.is_reserved(Probe::new(key)) {
            return Ok(());
        }
        Err(self.interrupt(Error::Overdue((deadline, Key::new(key)).into())))
    }
}
