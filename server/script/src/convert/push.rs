//! From JSON to Luau.

use tinedb_proto::{Text, Value};

use super::{BigInteger, LARGEST_EXACT_INTEGER, exact_integer, marks, push_future};
use crate::luau::Slot;
use crate::parcel::Parcel;
use crate::run::{Raise, Run, Stack};

/// Pushes `value`. A null that is inside nothing becomes nil.
#[inline]
pub(crate) fn push_value(stack: &mut Stack, run: &Run, value: &Value) -> Result<(), Raise> {
    match value {
        Value::Null => stack.push_nil(),
        Value::Bool(boolean) => stack.push_boolean(*boolean),
        Value::Int(integer) => push_integer(stack, *integer),
        Value::UInt(integer) => BigInteger::Unsigned(*integer).push(stack),
        Value::Float(number) => stack.push_number(*number),
        Value::String(text) => push_text(stack, run, text.as_bytes()),
        Value::Array(items) => push_array(stack, run, &**items)?,
        Value::Object(object) => {
            push_object(stack, run, object.len(), named(object.iter().as_slice()))?
        }
    }
    Ok(())
}

#[inline]
pub(super) fn push_integer(stack: &mut Stack, integer: i64) {
    if integer.unsigned_abs() <= LARGEST_EXACT_INTEGER as u64 {
        stack.push_number(integer as f64)
    } else {
        BigInteger::Signed(integer).push(stack)
    }
}

#[inline]
pub(super) fn push_text(stack: &mut Stack, run: &Run, text: &[u8]) {
    // Luau allocates nothing for a string that it still holds from an earlier run.
    run.meter.expect_steps_of(text.len());
    stack.push_bytes(text);
}

pub(crate) fn push_parcel(stack: &mut Stack, run: &Run, parcel: &Parcel) -> Result<(), Raise> {
    match parcel {
        Parcel::Json(value) => push_value(stack, run, value)?,
        Parcel::Future(future) => push_future(stack, run, future.clone()),
        Parcel::Array(items) => push_array(stack, run, &**items)?,
        Parcel::Object(members) => push_object(stack, run, members.len(), named(members))?,
    }
    Ok(())
}

/// A value in any form, inside a table.
pub(crate) trait Member {
    /// Pushes it, and says whether it is a float that would read back as an integer.
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise>;
}

impl Member for &Value {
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

impl Member for &Parcel {
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise> {
        match self {
            Parcel::Json(value) => value.push(stack, run),
            _ => push_parcel(stack, run, self).map(|()| false),
        }
    }
}

pub(crate) fn push_array(
    stack: &mut Stack,
    run: &Run,
    items: impl IntoIterator<Item: Member, IntoIter: ExactSizeIterator>,
) -> Result<(), Raise> {
    let items = items.into_iter();
    let table = stack.push_table(items.len(), 0);
    marks::mark_array(stack, table);
    for (item, position) in items.zip(1..) {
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

fn named<M>(members: &[(Text, M)]) -> impl Iterator<Item = (&[u8], &M)> {
    members.iter().map(|(name, member)| (name.as_bytes(), member))
}

/// Makes room for `count` members, and then sets those given.
#[inline]
pub(super) fn push_object<'n>(
    stack: &mut Stack,
    run: &Run,
    count: usize,
    members: impl Iterator<Item = (&'n [u8], impl Member)>,
) -> Result<(), Raise> {
    let table = stack.push_table(0, count);
    for (name, member) in members {
        stack.push_bytes(name);
        if member.push(stack, run)? {
            marks::set_float(stack, run, table)
        } else {
            stack.set(table)
        }
    }
    Ok(())
}
