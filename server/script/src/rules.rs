//! The rules that operations and procedures have in common, so that the two cannot drift apart.

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Limit, Limits, Value};
use tinedb_stm::{Range, Txn};

use crate::UserKeys;

/// Above every UTF-8 key, and below the keys that the server keeps for itself.
const END_OF_USER_KEYS: [u8; 1] = [0xF8];

/// Adds `by` to the integer at `key`, where absent counts as 0, and gives the sum.
///
/// Fails with `wrong_type` if the key holds anything else, or if the sum does not fit `i64`. Only
/// an integer that is already above that range may stay there.
#[inline]
pub fn add(txn: &mut Txn<Value>, key: &str, by: impl Into<i128>) -> tinedb_stm::Result<Value> {
    UserKeys::of(txn).add(key, by.into())
}

impl UserKeys<'_> {
    /// As [`add`]. The key keeps its deadline.
    pub fn add(&mut self, key: &str, by: i128) -> tinedb_stm::Result<Value> {
        let stored = self.get_packed(key)?;
        let current = match stored.as_ref().map(Packed::to_value) {
            None => 0,
            Some(Value::Int(integer)) => i128::from(integer),
            Some(Value::UInt(integer)) => i128::from(integer),
            // `-0` is read as a float, and stored data has it wherever a procedure negated a zero.
            Some(Value::Float(zero)) if zero == 0.0 && zero.is_sign_negative() => 0,
            Some(other) => {
                return Err(cannot_add(
                    key,
                    by,
                    &format!("it holds {}, not an integer", other.kind()),
                ));
            }
        };
        let sum = current.saturating_add(by);
        let sum = match (i64::try_from(sum), u64::try_from(sum)) {
            (Ok(sum), _) => Value::Int(sum),
            (_, Ok(sum)) if current > i128::from(i64::MAX) => Value::UInt(sum),
            _ => {
                return Err(cannot_add(
                    key,
                    by,
                    &format!("it holds {current}, and the sum would overflow 64 bits"),
                ));
            }
        };
        self.put(key, Packed::from(&sum).with_deadline(stored.and_then(|it| it.deadline())))?;
        Ok(sum)
    }
}

#[cold]
fn cannot_add(key: &str, by: i128, reason: &str) -> tinedb_stm::Error {
    let message = format!("cannot add {by} to {key:?}: {reason}; use put to replace the value");
    tinedb_stm::Error::abort(Error::new(ErrorCode::WrongType, message))
}

/// The range of a user's scan. It never reaches the keys that the server keeps for itself.
pub fn user_range(
    prefix: Option<&str>,
    start: Option<&str>,
    end: Option<&str>,
    reverse: bool,
) -> Range {
    Range::prefix(prefix.unwrap_or_default())
        .start(start.unwrap_or_default())
        .end(end.map_or(&END_OF_USER_KEYS[..], str::as_bytes))
        .reverse(reverse)
}

/// What a caller who has no right to write is told when it tries.
#[cold]
pub fn write_forbidden() -> Error {
    Error::new(ErrorCode::Forbidden, "the token is read-only; use a full one to change anything")
}

/// What a client is told when the engine gives `error`.
pub fn to_proto_error(error: &tinedb_stm::Error) -> Error {
    use tinedb_stm::Error as Engine;

    if let Some(error) = error.downcast_ref::<Error>() {
        return error.clone();
    }
    let mut limits = Limits::default();
    let (code, way_out) = match *error {
        Engine::TooManyFutures { limit } => {
            limits.futures = limit;
            return limits.exceeded(Limit::Futures);
        }
        Engine::TooDeep { limit } => {
            limits.future_depth = limit;
            return limits.exceeded(Limit::FutureDepth);
        }
        Engine::Timeout => (
            ErrorCode::Timeout,
            "nothing was written; do less in it, or raise timeout_ms or --txn-timeout",
        ),
        Engine::Cancelled => (ErrorCode::Cancelled, "nothing was written"),
        Engine::Conflict | Engine::Overdue(_) => {
            (ErrorCode::Conflict, "nothing was written, so run it again from its begin")
        }
        Engine::Waiting { .. } => (
            ErrorCode::BadRequest,
            "that cannot be done between begin and commit, so send it as one request",
        ),
        Engine::ReadOnly => (ErrorCode::BadRequest, "leave out read_only to write"),
        Engine::OutOfMemory => (
            ErrorCode::OutOfMemory,
            "nothing was written; delete keys, end old transactions, or raise \
             `tinedb serve --max-memory`",
        ),
        Engine::Unwritable => (
            ErrorCode::StorageFailed,
            "nothing was written; the server's log names the cause, such as a full disk",
        ),
        Engine::Undone => {
            (ErrorCode::ProcedureError, "join it before its try fails, or fork it outside")
        }
        _ => (ErrorCode::Internal, "this is a bug in tinedb, and nothing was written"),
    };
    Error::new(code, format!("{error}; {way_out}"))
}
