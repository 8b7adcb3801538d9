//! The size of a reply, counted while its results are made.
//!
//! Counting as it goes fails the transaction before it commits, and before a request of many scans
//! has filled the memory.

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Limit, Limits, Value};
use tinedb_stm::{self as stm, Txn};

use crate::heap::SMALL_BYTES;
use crate::scheduler::Thread;

/// Each `join` and `try` wraps results in more arrays, and a chain of joins has no other bound.
const MAX_WRAPPING: usize = 2 * Limits::MAX_OP_DEPTH;
/// Measuring less than this is too quick to be worth a look at the clock.
const QUICK_BYTES: usize = 1024;

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) bytes: usize,
    /// The most levels that `join` and `try` have put around any one result.
    wrapping: usize,
}

impl Tally {
    /// Counts `value` and the comma after it.
    pub(super) fn add(
        &mut self,
        txn: &mut Txn<Packed>,
        value: &Value,
        limits: &Limits,
        thread: Thread,
    ) -> stm::Result<()> {
        let room = limits.reply_bytes.saturating_sub(self.bytes);
        let bytes = match value.json_bytes(room.min(SMALL_BYTES)) {
            None if room > SMALL_BYTES => {
                thread.leave_io(txn)?;
                value.json_bytes(room)
            }
            measured => measured,
        };
        let bytes = bytes.ok_or_else(|| stm::Error::abort(limits.exceeded(Limit::ReplyBytes)))?;
        self.bytes += bytes + 1;
        if bytes > QUICK_BYTES { txn.poll_now() } else { Ok(()) }
    }

    /// Counts results that were already measured, and the `levels` and `bytes` around them.
    pub(super) fn add_wrapped(
        &mut self,
        inner: Self,
        levels: usize,
        bytes: usize,
        limits: &Limits,
    ) -> stm::Result<()> {
        let sum = Self {
            bytes: self.bytes.saturating_add(inner.bytes).saturating_add(bytes),
            wrapping: self.wrapping.max(inner.wrapping + levels),
        };
        if sum.bytes > limits.reply_bytes {
            return Err(stm::Error::abort(limits.exceeded(Limit::ReplyBytes)));
        }
        if sum.wrapping > MAX_WRAPPING {
            let message = format!(
                "the results of forks that join forks nest deeper than the fixed limit of \
                 {MAX_WRAPPING} levels; join them from one list instead"
            );
            return Err(stm::Error::abort(Error::new(ErrorCode::LimitExceeded, message)));
        }
        *self = sum;
        Ok(())
    }
}
