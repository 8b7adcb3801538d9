//! Why a transaction, or a part of one, did not finish.

use std::any::Any;
use std::sync::Arc;

use crate::memory::Due;

/// The result of a transaction or of an operation in one.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An *interrupt* or a *failure*.
///
/// An interrupt comes from the engine and ends the run: every later operation returns it again, and
/// whatever the body returns is discarded. A failure undoes the future or nested transaction in
/// which it happens, and the code around that may handle it.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An interrupt: the run is out of date and will be repeated. It never leaves a transaction.
    #[error("the run is stale and will be repeated")]
    Stale,
    /// An interrupt: the deadline has passed.
    #[error("the transaction timed out")]
    Timeout,
    /// An interrupt: [`Control::cancel`](crate::Control::cancel) was called.
    #[error("the transaction was cancelled")]
    Cancelled,
    /// An interrupt: the transaction is longer than [`Options::budget`](crate::Options::budget).
    #[error("the transaction is too long for its budget")]
    OverBudget,
    /// An interrupt: the commit would wait, against [`Options::no_wait`](crate::Options::no_wait).
    #[error("the commit would have to wait")]
    WouldWait,
    /// An interrupt: a put found no [room](crate::Config::room).
    #[error("the store has no room for more data")]
    OutOfMemory,
    /// An interrupt: the body [waits](crate::Txn::wait_for_change) for something that it read to change.
    #[error("the transaction waits for a change")]
    Waiting {
        /// When it wants to run again even so.
        until_ms: Option<u64>,
    },
    /// An interrupt: the body has [suspended](crate::Txn::suspend) the transaction.
    #[error("the transaction is suspended")]
    Suspended {
        /// What the body gave, to say what it waits for.
        ticket: u64,
    },
    /// An interrupt: this key's deadline had passed by [`Options::now`](crate::Options::now). Delete
    /// the key, and start the transaction again.
    #[error("the key {:?} has expired", .0.1)]
    Overdue(Arc<Due>),
    /// The body gave up with an error of its own; see [`Error::abort`].
    #[error(transparent)]
    Aborted(Arc<dyn std::error::Error + Send + Sync>),
    /// The body panicked with this message.
    #[error("the transaction panicked: {0}")]
    Panicked(String),
    /// A read-only transaction tried to write.
    #[error("the transaction is read-only")]
    ReadOnly,
    /// The transaction forked more futures than it may.
    #[error("the transaction has more than {limit} futures")]
    TooManyFutures {
        /// The most futures allowed.
        limit: usize,
    },
    /// Futures are nested more deeply than they may be.
    #[error("futures are nested more than {limit} deep")]
    TooDeep {
        /// The most levels allowed.
        limit: usize,
    },
    /// The joined future was forked in a part that failed, or in another transaction.
    #[error("the future was forked in a part of the transaction that was undone")]
    Undone,
    /// Another transaction changed what an [`OpenTxn`](crate::OpenTxn) read.
    #[error("another transaction changed what this one read")]
    Conflict,
    /// The log has failed; see [`Journal::reject`](crate::Journal::reject).
    #[error("the store takes no writes while its log is failing")]
    Unwritable,
}

impl Error {
    /// A failure that carries the caller's own error, or a message.
    pub fn abort(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Aborted(error.into().into())
    }

    /// The error given to [`Error::abort`], if it is an `E`.
    pub fn downcast_ref<E: std::error::Error + 'static>(&self) -> Option<&E> {
        match self {
            Self::Aborted(error) => error.downcast_ref(),
            _ => None,
        }
    }

    /// Whether this is an interrupt, which code in a transaction must pass up unchanged.
    pub fn is_interrupt(&self) -> bool {
        matches!(
            self,
            Self::Stale
                | Self::Timeout
                | Self::Cancelled
                | Self::OverBudget
                | Self::WouldWait
                | Self::OutOfMemory
                | Self::Waiting { .. }
                | Self::Suspended { .. }
                | Self::Overdue(_)
        )
    }

    pub(crate) fn as_wait(&self) -> Option<Wait> {
        match *self {
            Self::Waiting { until_ms } => Some(Wait::Change { until_ms }),
            Self::Suspended { ticket } => Some(Wait::Suspension { ticket }),
            _ => None,
        }
    }

    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload.downcast_ref::<&str>().copied();
        let text = text.or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::Panicked(text.unwrap_or("no message").to_owned())
    }
}

/// The interrupts that a body raises itself, and that count only where its reads hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Change { until_ms: Option<u64> },
    Suspension { ticket: u64 },
}

impl Wait {
    pub fn to_error(self) -> Error {
        match self {
            Self::Change { until_ms } => Error::Waiting { until_ms },
            Self::Suspension { ticket } => Error::Suspended { ticket },
        }
    }
}
