//! Between JSON values and Luau's.
//!
//! Luau has one kind of table and one kind of number, so a round trip would lose what tells `[]`
//! from `{}` and `1.0` from `1`. The first is kept in a hidden bit of the table, and the second in a
//! weak table of the registry. A metatable would show, and would take every access off Luau's fast paths.

mod batch;
mod big_integer;
mod future;
mod marks;
mod order;
mod pack;
mod push;
mod read;
mod refusal;
mod unpack;

pub(crate) use batch::{COLUMN_ITEMS, Filler, LARGEST_BATCH, MOST_COLUMNS};
pub(crate) use big_integer::{BigInteger, integer_at};
pub(crate) use future::{future_at, push_future};
pub(crate) use marks::{copy_marks, is_marked_array, mark_array, push_mark, set_mark};
pub(crate) use order::{refuse_unordered, unordered};
pub(crate) use pack::pack;
pub(crate) use push::{push_array, push_parcel, push_value};
pub(crate) use read::{Purpose, Reader, read};
pub(crate) use unpack::push_packed;

use crate::luau::{Slot, Userdata};
use crate::run::{Function, Outcome, Run, Stack};

/// Up to this size, a Luau number holds every integer.
const LARGEST_EXACT_INTEGER: i64 = 1 << 53;

/// The integer that `number` is stored as, unless it is stored as a float.
///
/// `-0` is 0: negating a count of zero gives it, and the result is still a count.
#[inline]
pub(crate) fn exact_integer(number: f64) -> Option<i64> {
    let integer = number as i64;
    (integer as f64 == number && integer.unsigned_abs() <= LARGEST_EXACT_INTEGER as u64)
        .then_some(integer)
}

/// `json.null`.
#[derive(Clone, Copy)]
pub(crate) struct Null;

impl Userdata for Null {
    const METATABLE: Slot = Slot::NullMetatable;
}

pub(crate) fn install(stack: &mut Stack) {
    marks::install(stack);
    big_integer::install(stack);
    define_type(
        stack,
        Slot::NullMetatable,
        "null",
        &[(c"__tostring", Function::new(null_to_string))],
    );
    stack.push_userdata(Null);
    stack.set_slot(Slot::Null);
}

/// Fills `slot` with a frozen, hidden metatable. Its functions serve as methods too.
pub(crate) fn define_type(
    stack: &mut Stack,
    slot: Slot,
    name: &str,
    functions: &[(&'static std::ffi::CStr, Function)],
) {
    let methods = stack.push_table(0, 0);
    let metatable = stack.push_table(0, 0);
    for &(name, function) in functions {
        let is_metamethod = name.to_bytes().starts_with(b"__");
        stack.push_function(name, function);
        stack.set_field(if is_metamethod { metatable } else { methods }, name);
        if !is_metamethod {
            stack.push_copy(methods);
            stack.set_field(metatable, c"__index");
        }
    }
    for field in [c"__type", c"__metatable"] {
        stack.push_bytes(name);
        stack.set_field(metatable, field);
    }
    stack.freeze(methods);
    stack.freeze(metatable);
    stack.set_slot(slot);
    stack.pop(1);
}

/// The `__concat` of a type that has a `__tostring`.
pub(crate) fn concatenate(stack: &mut Stack, _: &Run) -> Outcome {
    for operand in [1, 2] {
        if stack.has_metamethod(operand, c"__tostring") {
            stack.push_as_string(operand);
        } else {
            stack.push_bytes(stack.string_argument(operand));
        }
    }
    stack.concatenate(2);
    Ok(1)
}

fn null_to_string(stack: &mut Stack, _: &Run) -> Outcome {
    stack.push_bytes("null");
    Ok(1)
}
