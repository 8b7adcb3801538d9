//! ETags, and the writes that depend on them.
//!
//! An ETag is a hash of the value's JSON. Nothing is stored for it, and every server that has the
//! value gives the same one.

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Precondition, Reply, Result, Text, Value, json, quote};
use tinedb_script::UserKeys;
use tinedb_stm::{self as stm, Txn};

use crate::heap::SMALL_BYTES;
use crate::scheduler::Thread;

/// 128 bits: too many for anyone to find two values with one ETag by chance.
const HEX_DIGITS: usize = 32;

pub(crate) fn of_json(json: &[u8]) -> String {
    ["\"", &blake3::hash(json).to_hex()[..HEX_DIGITS], "\""].concat()
}

/// The value of `key`, and its ETag.
pub(crate) fn get(
    txn: &mut Txn<Packed>,
    key: &str,
    thread: Thread,
) -> stm::Result<Option<(Value, Text)>> {
    let Some(value) = UserKeys::of(txn).get(key)? else { return Ok(None) };
    if value.json_bytes(SMALL_BYTES).is_none() {
        thread.leave_io(txn)?;
    }
    let etag = of_json(&json::encode_reply(&Reply::Value(Some(value.clone()))));
    Ok(Some((value, etag.into())))
}

/// Stores `value`, or with `None` removes the key, unless `precondition` fails.
pub(crate) fn write_if(
    txn: &mut Txn<Packed>,
    key: &str,
    value: Option<&Value>,
    precondition: &Precondition,
    thread: Thread,
) -> stm::Result<()> {
    require(txn, key, Some(precondition), thread)?;
    match value {
        Some(value) => UserKeys::of(txn).put(key, value),
        None => UserKeys::of(txn).delete(key),
    }
}

/// Fails unless `key` meets `precondition`. Without one, it reads nothing.
pub(crate) fn require(
    txn: &mut Txn<Packed>,
    key: &str,
    precondition: Option<&Precondition>,
    thread: Thread,
) -> stm::Result<()> {
    let Some(precondition) = precondition else { return Ok(()) };
    let etag = get(txn, key, thread)?.map(|(_, etag)| etag);
    check(key, etag.as_deref(), precondition).map_err(stm::Error::abort)
}

fn check(key: &str, etag: Option<&str>, precondition: &Precondition) -> Result<()> {
    if !precondition.passes_if_match(etag) {
        let absent = || failed(key, "is absent, and If-Match needs it to have a value");
        return Err(if etag.is_some() { changed(key) } else { absent() });
    }
    if !precondition.passes_if_none_match(etag) {
        return Err(failed(key, "has a value that If-None-Match rules out"));
    }
    Ok(())
}

pub(crate) fn changed(key: &str) -> Error {
    failed(key, "does not have the strong ETag in If-Match; read it again")
}

fn failed(key: &str, state: &str) -> Error {
    Error::new(ErrorCode::PreconditionFailed, format!("the key {} {state}", quote(key)))
}
