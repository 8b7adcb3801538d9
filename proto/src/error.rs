//! The one error that every route and operation reports.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Value;
use crate::notes::ErrorNotes;

/// A result whose error is the protocol's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! error_codes {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $status:literal;)*) => {
        /// The kind of an error, for programs to act on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
        #[non_exhaustive]
        pub enum ErrorCode {
            $($(#[$doc])* #[serde(rename = $name)] $variant,)*
        }

        impl ErrorCode {
            /// Every code.
            pub const ALL: &[ErrorCode] = &[$(Self::$variant),*];

            /// The code as JSON spells it.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The status of an HTTP reply that carries this code.
            pub fn http_status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }
        }
    };
}

error_codes! {
    /// The request is malformed, or asks for something that is never allowed.
    BadRequest = "bad_request", 400;
    /// The request carries no valid token.
    Unauthorized = "unauthorized", 401;
    /// The sender may not do this.
    Forbidden = "forbidden", 403;
    /// No such key, module, function, handle or route.
    NotFound = "not_found", 404;
    /// An open transaction lost to another one; running it again may succeed.
    Conflict = "conflict", 409;
    /// An operator cancelled the transaction.
    Cancelled = "cancelled", 409;
    /// The open transaction has ended or was left idle too long.
    TxnExpired = "txn_expired", 410;
    /// One of the server's limits was passed.
    LimitExceeded = "limit_exceeded", 413;
    /// A `check` did not hold.
    CheckFailed = "check_failed", 422;
    /// A stored value is not of the type that the operation needs.
    WrongType = "wrong_type", 422;
    /// A procedure called `txn.abort`; the error's `value` is its argument.
    Aborted = "aborted", 422;
    /// A procedure raised an error.
    ProcedureError = "procedure_error", 422;
    /// The idempotency key was first used with another request.
    IdempotencyMismatch = "idempotency_mismatch", 422;
    /// A bug in the server failed this request.
    Internal = "internal", 500;
    /// A queue is full; nothing ran, so the request may be sent again later.
    Overloaded = "overloaded", 503;
    /// The transaction ran out of time and was undone.
    Timeout = "timeout", 504;
    /// The server is at its memory limit.
    OutOfMemory = "out_of_memory", 507;
    /// The commit could not be written to disk.
    StorageFailed = "storage_failed", 507;
    /// The key is not as `If-Match` or `If-None-Match` requires.
    PreconditionFailed = "precondition_failed", 412;
    /// The server no longer has the commits that follow a watch's cursor, or never had them.
    HistoryLost = "history_lost", 410;
    /// The node reached no majority of its cluster in time, and nothing was applied.
    NoLeader = "no_leader", 503;
    /// The write may still commit; send it again with its idempotency key.
    OutcomeUnknown = "outcome_unknown", 504;
}

impl ErrorCode {
    /// The code that JSON spells this way.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|code| code.as_str() == name)
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Error {
    /// The kind of failure.
    pub code: ErrorCode,
    /// The cause and the way out, for people.
    pub message: String,
    /// The path of indexes to the failing operation, outermost first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub op: Option<Vec<usize>>,
    /// What a procedure passed to `txn.abort`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub value: Option<Value>,
    /// The calls that led to an error in a procedure, innermost first.
    #[serde(rename = "traceback", default, skip_serializing_if = "ErrorNotes::has_no_traceback")]
    #[cfg_attr(feature = "openapi", schemars(with = "Vec<String>"))]
    pub(crate) notes: ErrorNotes,
}

impl Error {
    /// An error with no path and no value.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), op: None, value: None, notes: ErrorNotes::default() }
    }

    /// A `bad_request`.
    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::BadRequest, message)
    }

    /// Puts `index` in front of the path, as the error leaves a list of operations.
    #[must_use]
    pub fn in_op(mut self, index: usize) -> Self {
        self.op.get_or_insert_default().insert(0, index);
        self
    }

    /// Attaches the argument of `txn.abort`.
    #[must_use]
    pub fn with_value(mut self, value: Value) -> Self {
        self.value = Some(value);
        self
    }

    /// The object `{"code", "message", "op", "value"}`, as the result of a failed `try` holds it.
    pub fn to_value(&self) -> Value {
        let path = self.op.as_ref().map(|path| path.iter().map(|&i| (i as u64).into()).collect());
        let members = [
            ("code", Some(self.code.as_str().into())),
            ("message", Some(self.message.as_str().into())),
            ("op", path),
            ("value", self.value.clone()),
        ];
        Value::object(members.into_iter().filter_map(|(name, value)| Some((name, value?))))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}: {}", self.code, self.message)?;
        self.op.as_ref().map_or(Ok(()), |path| write!(formatter, " (at op {path:?})"))
    }
}

impl std::error::Error for Error {}

/// Quotes a user's text for a message, cut short so that a huge input makes no huge error.
pub fn quote(text: &str) -> String {
    const MAX_BYTES: usize = 64;
    let shown = &text[..text.floor_char_boundary(MAX_BYTES)];
    let ellipsis = if shown.len() < text.len() { "…" } else { "" };
    format!("`{}{ellipsis}`", shown.escape_debug())
}
