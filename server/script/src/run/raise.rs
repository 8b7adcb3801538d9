//! The ways in which a callback fails.

use tinedb_proto::{Error, ErrorCode};

use super::Run;
use crate::luau::Index;

/// How many results a Rust function pushed, or why it failed.
pub(crate) type Outcome = Result<Index, Raise>;

/// A failure on its way into Luau, or out of the run.
pub(crate) enum Raise {
    /// It arose here, and its message still lacks the module and line.
    Fresh(Box<Error>),
    /// Its message already says where it arose.
    Located(Box<Error>),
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

    pub(crate) fn located(self, run: &Run, line: Option<i32>) -> Self {
        let Self::Fresh(mut error) = self else { return self };
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        error.message = format!("{}{line}: {}", run.module().name(), error.message);
        Self::Located(error)
    }
}

/// A mistake in the procedure's own code.
#[cold]
pub(crate) fn fault(message: impl Into<String>) -> Raise {
    Error::new(ErrorCode::ProcedureError, message.into()).into()
}
