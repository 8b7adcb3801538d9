//! The ways in which scheduled work ends without a result, and what the client is told of each.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tinedb_proto::{Error, ErrorCode};
use tinedb_stm as stm;

/// Turns a panic into the failure of the one request that met it.
pub(super) fn catch_panic<T>(work: impl FnOnce() -> T) -> stm::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| panic.downcast_ref::<&str>().copied());
        stm::Error::Panicked(message.unwrap_or("no message").to_owned())
    })
}

/// Why work ended without a result.
pub(super) enum Stop {
    Engine(stm::Error),
    QueueFull,
    LaneFull,
}

impl From<stm::Error> for Stop {
    fn from(error: stm::Error) -> Self {
        Self::Engine(error)
    }
}

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Engine(error) => tinedb_script::to_proto_error(&error),
            Stop::QueueFull => Error::new(
                ErrorCode::Overloaded,
                "too many long transactions are waiting for a worker; send this one again later, \
                 or raise `tinedb serve --max-queued-txns`",
            ),
            Stop::LaneFull => Error::new(
                ErrorCode::Overloaded,
                "too many requests are waiting for a thread; send this one again later",
            ),
        }
    }
}
