//! The `patch` operation, and `PATCH /v1/kv/{key}`.

use tinedb_packed::{Packed, View};
use tinedb_proto::{Limits, Value};
use tinedb_script::UserKeys;
use tinedb_stm::{self as stm, Txn};

use crate::heap::SMALL_BYTES;
use crate::scheduler::Thread;

/// A small patch of a large value is long work, since the result is measured whole.
pub(crate) fn apply(
    txn: &mut Txn<Packed>,
    key: &str,
    patch: &Value,
    limits: &Limits,
    thread: Thread,
) -> stm::Result<()> {
    let old = UserKeys::of(txn).get_packed(key)?;
    if let Some(View::Large(value)) = old.as_ref().map(Packed::view) {
        if value.json_bytes(SMALL_BYTES).is_none() {
            thread.leave_io(txn)?;
        }
        txn.poll_now()?;
    }
    UserKeys::of(txn).patch(key, patch, limits)
}
