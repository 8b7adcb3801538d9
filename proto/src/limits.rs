//! How large and how deep a request may be, and the errors for one that is not.

use std::time::Duration;

use crate::{Error, ErrorCode};

const MIB: usize = 1 << 20;

/// The bounds that a server puts on requests.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// A request's body.
    pub request_bytes: usize,
    /// A reply's body.
    pub reply_bytes: usize,
    /// One value, as compact JSON without its escapes.
    pub value_bytes: usize,
    /// Arrays and objects inside each other; never more than [`Self::MAX_VALUE_DEPTH`].
    pub value_depth: usize,
    /// Operations in a request, nested ones included.
    pub ops: usize,
    /// `fork` and `try` inside each other; never more than [`Self::MAX_OP_DEPTH`].
    pub op_depth: usize,
    /// Futures in a transaction.
    pub futures: usize,
    /// Futures inside each other, in procedures.
    pub future_depth: usize,
    /// A module's source.
    pub module_bytes: usize,
    /// A running procedure's memory.
    pub procedure_memory_bytes: usize,
    /// How long a transaction may run.
    pub txn_time: Duration,
    /// How long an open transaction may be left idle.
    pub idle_time: Duration,
    /// How long an idempotency key is kept.
    pub idempotency_time: Duration,
    /// How long a detached future is kept.
    pub detached_time: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: 64 * MIB,
            reply_bytes: 256 * MIB,
            value_bytes: 16 * MIB,
            value_depth: 64,
            ops: 1_000_000,
            op_depth: 24,
            futures: 1_000_000,
            future_depth: 200,
            module_bytes: MIB,
            procedure_memory_bytes: 256 * MIB,
            txn_time: Duration::from_secs(60),
            idle_time: Duration::from_secs(30),
            idempotency_time: Duration::from_secs(60 * 60),
            detached_time: Duration::from_secs(24 * 60 * 60),
        }
    }
}

/// One of the [`Limits`] whose breach is a `limit_exceeded`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// [`Limits::request_bytes`].
    RequestBytes,
    /// [`Limits::reply_bytes`].
    ReplyBytes,
    /// [`Limits::value_bytes`].
    ValueBytes,
    /// [`Limits::value_depth`].
    ValueDepth,
    /// [`Limits::ops`].
    Ops,
    /// [`Limits::op_depth`].
    OpDepth,
    /// [`Limits::futures`].
    Futures,
    /// [`Limits::future_depth`].
    FutureDepth,
    /// [`Limits::module_bytes`].
    ModuleBytes,
    /// [`Limits::procedure_memory_bytes`].
    ProcedureMemory,
}

impl Limit {
    /// The flag of `tinedb serve` that changes this limit. Those that guard the stack have none.
    pub fn flag(self) -> Option<&'static str> {
        match self {
            Self::RequestBytes => Some("--max-request-size"),
            Self::ReplyBytes => Some("--max-reply-size"),
            Self::ValueBytes => Some("--max-value-size"),
            Self::Ops => Some("--max-operations"),
            Self::Futures => Some("--max-futures"),
            Self::FutureDepth => Some("--max-future-depth"),
            Self::ModuleBytes => Some("--max-module-size"),
            Self::ProcedureMemory => Some("--max-procedure-memory"),
            Self::ValueDepth | Self::OpDepth => None,
        }
    }
}

impl Limits {
    /// The most that `value_depth` may be: code that walks a value recurses on the native stack.
    pub const MAX_VALUE_DEPTH: usize = 128;
    /// The most that `op_depth` may be, for the same reason.
    pub const MAX_OP_DEPTH: usize = 64;
    /// The deepest result in a reply: room for the deepest value in a scan in the deepest `try`.
    pub const MAX_RESULT_DEPTH: usize = Self::MAX_VALUE_DEPTH + 2 * Self::MAX_OP_DEPTH + 8;

    /// Sizes and depths that no server exceeds, for a client that leaves the judging to its server.
    pub fn widest() -> Self {
        let frame_bytes = crate::wire::MAX_BODY_BYTES;
        Self {
            request_bytes: frame_bytes,
            reply_bytes: frame_bytes,
            value_bytes: frame_bytes,
            module_bytes: frame_bytes,
            value_depth: Self::MAX_VALUE_DEPTH,
            ops: usize::MAX,
            op_depth: Self::MAX_OP_DEPTH,
            ..Self::default()
        }
    }

    /// The `limit_exceeded` error that names `limit`, its setting and its flag.
    #[cold]
    pub fn exceeded(&self, limit: Limit) -> Error {
        let (subject, setting, unit) = match limit {
            Limit::RequestBytes => ("the request is larger", self.request_bytes, "bytes"),
            Limit::ReplyBytes => ("the reply is larger", self.reply_bytes, "bytes"),
            Limit::ValueBytes => ("the value is larger", self.value_bytes, "bytes"),
            Limit::ValueDepth => {
                ("the value's nesting is deeper", self.safe_value_depth(), "levels")
            }
            Limit::Ops => ("the request has more operations", self.ops, "operations"),
            Limit::OpDepth => {
                ("the nesting of fork and try is deeper", self.safe_op_depth(), "levels")
            }
            Limit::Futures => ("the transaction has more futures", self.futures, "futures"),
            Limit::FutureDepth => ("the nesting of futures is deeper", self.future_depth, "levels"),
            Limit::ModuleBytes => ("the module's source is larger", self.module_bytes, "bytes"),
            Limit::ProcedureMemory => {
                ("the procedure needs more memory", self.procedure_memory_bytes, "bytes")
            }
        };
        let in_mib = unit == "bytes" && setting >= MIB && setting.is_multiple_of(MIB);
        let rounded = if in_mib { format!(" ({} MiB)", setting / MIB) } else { String::new() };
        let way_out = match limit.flag() {
            Some(flag) => format!("stay within it, or raise it with `tinedb serve {flag}`"),
            None => "this limit is fixed, so flatten it".to_owned(),
        };
        let message = format!("{subject} than the limit of {setting} {unit}{rounded}; {way_out}");
        Error::new(ErrorCode::LimitExceeded, message)
    }

    pub(crate) fn safe_value_depth(&self) -> usize {
        self.value_depth.min(Self::MAX_VALUE_DEPTH)
    }

    pub(crate) fn safe_op_depth(&self) -> usize {
        self.op_depth.min(Self::MAX_OP_DEPTH)
    }
}
