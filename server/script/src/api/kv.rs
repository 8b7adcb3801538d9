//! `kv.get`, `kv.put`, `kv.patch`, `kv.delete` and `kv.add`.

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode};

use super::{arguments, expiry};
use crate::UserKeys;
use crate::convert::{self, Purpose};
use crate::luau::Kind;
use crate::run::{Outcome, Raise, Run, Stack};

#[inline]
pub(super) fn key(stack: &Stack) -> Result<&str, Raise> {
    let key = arguments::text(stack, 1, "a key")?;
    tinedb_proto::check_key(key)?;
    Ok(key)
}

pub(super) fn get(stack: &mut Stack, run: &Run) -> Outcome {
    let key = key(stack)?;
    let value = run.with_txn(|txn| UserKeys::of(txn).get_packed(key))?;
    match value {
        Some(value) => convert::push_packed(stack, run, &value, None)?,
        None => stack.push_nil(),
    }
    Ok(1)
}

pub(super) fn put(stack: &mut Stack, run: &Run) -> Outcome {
    // Only a table is options. `kv.put(key, text:gsub(…))` has a third argument too.
    if stack.kind(3) == Kind::Table {
        return put_expiring(stack, run);
    }
    let value = value_to_put(stack, run)?;
    let key = key(stack)?;
    run.with_txn(|txn| UserKeys::of(txn).put(key, value))?;
    Ok(0)
}

fn put_expiring(stack: &mut Stack, run: &Run) -> Outcome {
    let (expiry, value) = (expiry::read_options(stack, 3)?, value_to_put(stack, run)?);
    let (key, request_ms) = (key(stack)?, run.context()?.request_ms());
    run.with_txn(|txn| UserKeys::of(txn).put_expiring(key, value, expiry, request_ms))?;
    Ok(0)
}

#[inline]
fn value_to_put(stack: &mut Stack, run: &Run) -> Result<Packed, Raise> {
    if let Some(value) = convert::pack(stack, run, 2) {
        return Ok(value);
    }
    let value = convert::read(stack, run, 2, Purpose::Stored)?.into_json();
    let key = key(stack)?;
    if value.is_null() {
        let message = format!(
            "cannot store nil or json.null at {key:?}, since null means absent; use kv.delete"
        );
        return Err(Error::new(ErrorCode::BadRequest, message).into());
    }
    run.config().limits.check_value(&value)?;
    Ok(value.into())
}

pub(super) fn patch(stack: &mut Stack, run: &Run) -> Outcome {
    // `json.null` deletes the key, which a forgotten argument must not.
    if stack.kind(2) == Kind::Nil {
        return Err(arguments::mismatch(stack, 2, "the patch of kv.patch", "a value"));
    }
    let patch = convert::read(stack, run, 2, Purpose::Stored)?.into_json();
    let (key, limits) = (key(stack)?, &run.config().limits);
    limits.check_value(&patch)?;
    run.with_txn(|txn| UserKeys::of(txn).patch(key, &patch, limits))?;
    Ok(0)
}

pub(super) fn delete(stack: &mut Stack, run: &Run) -> Outcome {
    let key = key(stack)?;
    run.with_txn(|txn| UserKeys::of(txn).delete(key))?;
    Ok(0)
}

pub(super) fn add(stack: &mut Stack, run: &Run) -> Outcome {
    let key = key(stack)?;
    let by = convert::integer_at(stack, 2).ok_or_else(|| {
        arguments::mismatch(stack, 2, "the amount of kv.add", "an integer")
            .with_code(ErrorCode::WrongType)
    })?;
    let sum = run.with_txn(|txn| UserKeys::of(txn).add(key, by))?;
    convert::push_value(stack, run, &sum)?;
    Ok(1)
}
