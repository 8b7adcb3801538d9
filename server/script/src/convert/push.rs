//! From JSON to Luau.

use tinedb_proto::{Text, Value};

use super::{BigInteger, LARGEST_EXACT_INTEGER, exact_integer, marks, push_future};
use crate::luau::Slot;
use crate::parcel::Parcel;
use crate::run::{Raise, Run, Stack};

/// The Luau number that [`push_value`] would push, if that is what it would push.
#[inline]
pub(crate) fn plain_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Int(integer) if integer.unsigned_abs() <= LARGEST_EXACT_INTEGER as u64 => {
            Some(integer as f64)
        }
        Value::Float(number) => Some(number),
        _ => None,
    }
}

/// Pushes `value`. A null that is inside nothing becomes nil.
#[inline]
pub(crate) fn push_value(stack: &mut Stack, run: &Run, value: &Value) -> Result<(), Raise> {
    match value {
        Value::Null => stack.push_nil(),
        Value::Bool(boolean) => stack.push_boolean(*boolean),
        _ if let Some(number) = plain_number(value) => stack.push_number(number),
        Value::Int(integer) => BigInteger::Signed(*integer).push(stack),
        Value::UInt(integer) => BigInteger::Unsigned(*integer).push(stack),
        Value::Float(number) => stack.push_number(*number),
        Value::String(text) => {
            // Luau allocates nothing for a string that it still holds from an earlier run.
            run.meter.expect_steps_of(text.len());
            stack.push_bytes(text.as_bytes());
        }
        Value::Array(items) => push_array(stack, run, items)?,
        Value::Object(object) => push_object(stack, run, object.iter().as_slice())?,
    }
    Ok(())
}

pub(crate) fn push_parcel(stack: &mut Stack, run: &Run, parcel: &Parcel) -> Result<(), Raise> {
    match parcel {
        Parcel::Json(value) => push_value(stack, run, value)?,
        Parcel::Future(future) => push_future(stack, run, future.clone()),
        Parcel::Array(items) => push_array(stack, run, items)?,
        Parcel::Object(members) => push_object(stack, run, members)?,
    }
    Ok(())
}

/// A [`Value`] or a [`Parcel`], inside a table.
pub(crate) trait Member {
    /// Pushes it, and says whether it is a float that would read back as an integer.
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise>;
}

impl Member for Value {
    #[inline]
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise> {
        run.tick()?;
        match self {
            Value::Null => stack.push_slot(Slot::Null),
            _ => push_value(stack, run, self)?,
        }
        Ok(matches!(self, Value::Float(number) if exact_integer(*number).is_some()))
    }
}

impl Member for Parcel {
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise> {
        match self {
            Parcel::Json(value) => value.push(stack, run),
            _ => push_parcel(stack, run, self).map(|()| false),
        }
    }
}

pub(crate) fn push_array(stack: &mut Stack, run: &Run, items: &[impl Member]) -> Result<(), Raise> {
    let table = stack.push_table(items.len(), 0);
    marks::mark_array(stack, table);
    for (item, position) in items.iter().zip(1..) {
        if item.push(stack, run)? {
            stack.push_number(position as f64);
            stack.insert(-2);
            marks::set_float(stack, run, table);
        } else {
            stack.set_item(table, position);
        }
    }
    Ok(())
}

fn push_object(stack: &mut Stack, run: &Run, members: &[(Text, impl Member)]) -> Result<(), Raise> {
    let table = stack.push_table(0, members.len());
    for (name, member) in members {
        stack.push_bytes(name.as_bytes());
        if member.push(stack, run)? {
            marks::set_float(stack, run, table)
        } else {
            stack.set(table)
        }
    }
    Ok(())
}
