//! What a caller chooses about one transaction, and what it learns from the commit.

use std::time::{Duration, Instant};

use crate::control::Control;
use crate::error::{Error, Result};

/// Where a transaction's futures take effect.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ordering {
    /// Every future takes effect where it was forked, as in the program without futures.
    #[default]
    Strong,
    /// A future takes effect where it was forked if nothing after that read what it writes, and
    /// else where it is first joined.
    Weak,
}

/// The settings of one transaction.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) ordering: Ordering,
    pub(crate) read_only: bool,
    pub(crate) deadline: Option<Instant>,
    pub(crate) now: u64,
    pub(crate) hides_overdue: bool,
    pub(crate) max_futures: usize,
    pub(crate) max_depth: usize,
    pub(crate) budget: Option<Duration>,
    pub(crate) no_wait: bool,
    pub(crate) is_suspendable: bool,
    pub(crate) control: Option<Control>,
    /// Every future runs at its fork, so nothing is speculative.
    pub(crate) is_sequential: bool,
    /// It keeps a read set although it is read-only.
    pub(crate) keeps_reads: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ordering: Ordering::Strong,
            read_only: false,
            deadline: None,
            now: 0,
            hides_overdue: false,
            max_futures: 1_000_000,
            max_depth: 200,
            budget: None,
            no_wait: false,
            is_suspendable: false,
            control: None,
            is_sequential: false,
            keeps_reads: false,
        }
    }
}

impl Options {
    /// Strong ordering, no deadline, and at most 1,000,000 futures nested 200 deep.
    pub fn new() -> Self {
        Self::default()
    }

    /// Chooses where futures take effect.
    pub fn ordering(self, ordering: Ordering) -> Self {
        Self { ordering, ..self }
    }

    /// Makes a write fail with [`Error::ReadOnly`], and in return keeps no read set. A transaction
    /// that writes nothing is free of conflicts with or without this.
    ///
    /// If it [waits](crate::Txn::wait_for_change), it runs once more to learn what it reads. Like a
    /// writer, that run sees the commits which a journal has yet to accept.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Interrupts the transaction with [`Error::Timeout`] at `deadline`.
    pub fn deadline(self, deadline: Instant) -> Self {
        Self { deadline: Some(deadline), ..self }
    }

    /// Says when the transaction began, on the clock of the values' own
    /// [deadlines](crate::Store::track_deadlines). By default that is zero.
    pub fn now(self, now: u64) -> Self {
        Self { now, ..self }
    }

    /// Makes reads pass over the stored values whose deadlines have passed by [`Options::now`]. It is
    /// for a reader that cannot have them deleted, and so sees a state that no commit has made yet.
    pub fn hide_overdue(self, hides_overdue: bool) -> Self {
        Self { hides_overdue, ..self }
    }

    /// Limits the number of futures, nested ones included.
    pub fn max_futures(self, max_futures: usize) -> Self {
        Self { max_futures, ..self }
    }

    /// Limits how deeply futures nest.
    pub fn max_depth(self, max_depth: usize) -> Self {
        Self { max_depth, ..self }
    }

    /// Interrupts the transaction with [`Error::OverBudget`] if it forks or sleeps, or if an attempt
    /// runs for longer than `budget`. This lets a thread that must stay responsive try a
    /// transaction, and hand it to [`Store::spawn`](crate::Store::spawn) if it proves long.
    pub fn budget(self, budget: Duration) -> Self {
        Self { budget: Some(budget), ..self }
    }

    /// Gives up with [`Error::WouldWait`] rather than sleep until another transaction releases its
    /// reservation. Nothing is written then, and [`Control::take_obstacle`] says what to wait for.
    pub fn no_wait(self, no_wait: bool) -> Self {
        Self { no_wait, ..self }
    }

    /// Lets [`Txn::suspend`](crate::Txn::suspend) end the transaction, for a caller that will try it
    /// again. An open transaction cannot be tried again, and has [steps](crate::OpenTxn::suspendable_step)
    /// instead.
    pub fn suspendable(self, is_suspendable: bool) -> Self {
        Self { is_suspendable, ..self }
    }

    /// What [`Options::suspendable`] has set.
    pub fn is_suspendable(&self) -> bool {
        self.is_suspendable
    }

    /// Lets another thread watch and cancel the transaction.
    pub fn control(self, control: Control) -> Self {
        Self { control: Some(control), ..self }
    }

    /// What [`Options::read_only`] has set.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// Like `check`, but reads the clock itself, if there is a need.
    pub(crate) fn check_now(&self) -> Result<()> {
        if self.control.is_none() && self.deadline.is_none() {
            Ok(())
        } else {
            self.check(Instant::now())
        }
    }

    /// Fails once the transaction is cancelled or late.
    pub(crate) fn check(&self, now: Instant) -> Result<()> {
        if self.control.as_ref().is_some_and(Control::is_cancelled) {
            Err(Error::Cancelled)
        } else if self.deadline.is_some_and(|deadline| now >= deadline) {
            Err(Error::Timeout)
        } else {
            Ok(())
        }
    }
}

/// How much work a transaction took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// One, plus the conflicts with other transactions.
    pub attempts: u64,
    /// The futures forked in the run that counted.
    pub futures: u64,
    /// The runs of futures beyond their first.
    pub reruns: u64,
}

/// A transaction that committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed<T> {
    /// What its body returned.
    pub value: T,
    /// The version that it created or, if it wrote nothing, the one that it read.
    pub version: u64,
    /// How much work it took.
    pub stats: Stats,
}
