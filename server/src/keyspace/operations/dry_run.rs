//! The reply to a dry run: its results, and the users' keys that it would have written.

use tinedb_packed::Packed;
use tinedb_proto::{Item, Limit, Reply, TxnReply, Value};
use tinedb_stm::{self as stm, DryRun};

use super::Environment;
use super::scan::ITEM_BYTES;
use crate::heap::SMALL_BYTES;
use crate::keyspace::idempotency::to_proto_stats;
use crate::scheduler::Thread;

/// The results and the writes share the limit on a reply's size.
pub(crate) fn reply(
    run: DryRun<Packed, Vec<Value>>,
    environment: &Environment,
) -> stm::Result<Reply> {
    let limits = environment.handles.limits();
    let is_on_io = environment.thread == Thread::Io && limits.reply_bytes > SMALL_BYTES;
    let allowed_bytes = if is_on_io { SMALL_BYTES } else { limits.reply_bytes };
    let mut room = allowed_bytes;
    let mut count = |value: &Value, extra_bytes: usize| {
        let left = value.json_bytes(room).and_then(|bytes| room.checked_sub(bytes + extra_bytes));
        room = match left {
            Some(left) => left,
            None if is_on_io => return Err(stm::Error::OverBudget),
            None => return Err(stm::Error::abort(limits.exceeded(Limit::ReplyBytes))),
        };
        if allowed_bytes - room > SMALL_BYTES { environment.gauge.check_ceiling() } else { Ok(()) }
    };

    run.value.iter().try_for_each(|result| count(result, ",".len()))?;
    let mut writes = Vec::new();
    for (key, value) in run.writes() {
        // A system key is never text.
        let Ok(key) = str::from_utf8(key) else { continue };
        let value = value.map(Packed::to_value).unwrap_or_default();
        count(&value, ITEM_BYTES + key.len() + ",".len())?;
        writes.push(Item { key: key.into(), value });
    }
    let (version, stats) = (run.version, to_proto_stats(run.stats));
    Ok(Reply::DryRun { reply: Box::new(TxnReply { results: run.value, version, stats }), writes })
}
