//! The ways in which a callback fails.

use std::fmt;

use tinedb_proto::{Error, ErrorCode};

use super::Run;
use crate::luau::{Index, Place};

/// How many results a Rust function pushed, or why it failed.
pub(crate) type Outcome = Result<Index, Raise>;

/// A failure on its way into Luau, or out of the run.
pub(crate) enum Raise {
    /// It arose here, and its message still lacks the module and line.
    Fresh(Box<Error>),
    /// Its message already says where it arose.
    Located(Box<Error>),
    /// It is located, and its traceback has this run's calls.
    Traced(Box<Error>),
    /// The run is over, and [`Run`] knows why. Nothing can catch this.
    Stop,
}

impl From<Error> for Raise {
    fn from(error: Error) -> Self {
        Self::Fresh(Box::new(error))
    }
}

impl Raise {
    pub(crate) fn with_code(mut self, code: ErrorCode) -> Self {
        if let Self::Fresh(error) = &mut self {
            error.code = code;
        }
        self
    }

    pub(crate) fn located(self, run: &Run, place: Option<Place>) -> Self {
        let Self::Fresh(mut error) = self else { return self };
        let place = place.map_or_else(|| run.module().name().to_owned(), |it| it.to_string());
        error.message = format!("{place}: {}", error.message);
        Self::Located(error)
    }

    /// Says that a located error arose in this very run, which has traced it.
    pub(crate) fn traced(self) -> Self {
        if let Self::Located(error) = self { Self::Traced(error) } else { self }
    }
}

/// A mistake in the procedure's own code.
#[cold]
pub(crate) fn fault(message: impl Into<String>) -> Raise {
    Error::new(ErrorCode::ProcedureError, message.into()).into()
}

/// Why top-level code stops at a `require` while its module is compiled.
#[derive(Debug)]
pub(crate) struct NeedsTransaction;

impl fmt::Display for NeedsTransaction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("require needs a transaction")
    }
}

impl std::error::Error for NeedsTransaction {}
