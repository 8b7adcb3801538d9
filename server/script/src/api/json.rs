//! `json.array`, `json.encode` and `json.decode`.

use tinedb_proto::{ErrorCode, Limit, json};

use super::arguments;
use crate::convert::{self, Purpose};
use crate::luau::Kind;
use crate::run::{Outcome, Run, Stack, fault};

/// About how many bytes could be copied in the time that one byte of JSON takes.
const WORK_PER_BYTE: usize = 64;
/// About what the reader needs for each member or item, beyond its text.
const BYTES_PER_PART: usize = 64;

pub(super) fn array(stack: &mut Stack, _: &Run) -> Outcome {
    if stack.kind(1) == Kind::Nil {
        stack.truncate(0);
        stack.push_table(0, 0);
    }
    arguments::table(stack, 1, "the argument of json.array")?;
    // This also keeps marks off the library's tables, where they would outlive the run.
    if stack.push_next_entry(1, &mut stack.length(1)) && stack.kind(-2) != Kind::Number {
        return Err(fault("json.array takes a list, but this table has named members"));
    }
    stack.truncate(1);
    convert::mark_array(stack, 1);
    Ok(1)
}

pub(super) fn encode(stack: &mut Stack, run: &Run) -> Outcome {
    let value = convert::read(stack, run, 1, Purpose::Stored)?.into_json();
    run.config().limits.check_value(&value)?;
    let text = value.to_string();
    run.meter.expect_steps_of(text.len() * WORK_PER_BYTE);
    stack.push_bytes(text);
    Ok(1)
}

/// The reader cannot be interrupted, so it takes no more text than a stored value may have.
pub(super) fn decode(stack: &mut Stack, run: &Run) -> Outcome {
    let text = arguments::text(stack, 1, "the argument of json.decode")?;
    let limits = run.config().limits.clone();
    if text.len() > limits.value_bytes {
        return Err(limits.exceeded(Limit::ValueBytes).into());
    }
    run.meter.expect_steps_of(text.len() * WORK_PER_BYTE);
    let parts = memchr::memchr3_iter(b',', b'[', b'{', text.as_bytes()).count();
    run.meter.expect_outside(text.len() + parts * BYTES_PER_PART);
    run.ensure_running()?;
    let value = json::decode_value(text.as_bytes(), &limits).map_err(|error| match error.code {
        ErrorCode::BadRequest => fault(error.message),
        _ => error.into(),
    })?;
    convert::push_value(stack, run, &value)?;
    Ok(1)
}
