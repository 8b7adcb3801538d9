//! `kv.expire`, `kv.expiry`, and the options by which they and `kv.put` set a deadline.

use tinedb_proto::{Expiry, Value};

use super::{arguments, kv, scan};
use crate::luau::{Index, Kind};
use crate::run::{Outcome, Raise, Run, Stack, fault};
use crate::{UserKeys, convert};

pub(super) fn expire(stack: &mut Stack, run: &Run) -> Outcome {
    let expiry = if stack.kind(2) == Kind::Nil { Expiry::Never } else { read_options(stack, 2)? };
    if expiry == Expiry::Keep {
        return Err(fault("only kv.put takes keep_expiry"));
    }
    let (key, request_ms) = (kv::key(stack)?, run.context()?.request_ms());
    let exists = run.with_txn(|txn| UserKeys::of(txn).expire(key, expiry, request_ms))?;
    stack.push_boolean(exists);
    Ok(1)
}

pub(super) fn expiry(stack: &mut Stack, run: &Run) -> Outcome {
    let key = kv::key(stack)?;
    let deadline = run.with_txn(|txn| UserKeys::of(txn).expiry(key))?;
    convert::push_value(stack, run, &deadline.map_or(Value::Null, Value::from))?;
    Ok(1)
}

pub(super) fn read_options(stack: &mut Stack, index: Index) -> Result<Expiry, Raise> {
    arguments::table(stack, index, "the options, such as { ttl_ms = 500 },")?;
    let (mut ttl_ms, mut expires_at_ms, mut keep_expiry, mut cursor) = (None, None, false, 0);
    while stack.push_next_entry(index, &mut cursor) {
        let option = stack.top();
        let milliseconds = |name: &str| {
            let count = convert::integer_at(stack, option).and_then(|it| u64::try_from(it).ok());
            let expected = "a whole number of milliseconds that is not negative";
            count.map(Some).ok_or_else(|| arguments::mismatch(stack, option, name, expected))
        };
        match stack.bytes(option - 1).unwrap_or_default() {
            b"ttl_ms" | b"expires_at_ms" | b"keep_expiry"
                if stack.userdata::<convert::Null>(option).is_some() => {}
            b"ttl_ms" => ttl_ms = milliseconds("ttl_ms")?,
            b"expires_at_ms" => expires_at_ms = milliseconds("expires_at_ms")?,
            b"keep_expiry" => keep_expiry = scan::flag(stack, option, "keep_expiry")?,
            name => {
                let name = String::from_utf8_lossy(&name[..name.len().min(40)]);
                return Err(fault(format!(
                    "there is no option {name:?}; there are ttl_ms, expires_at_ms and, for kv.put, \
                     keep_expiry"
                )));
            }
        }
        stack.pop(2);
    }
    Ok(Expiry::from_fields(ttl_ms, expires_at_ms, keep_expiry)?)
}
