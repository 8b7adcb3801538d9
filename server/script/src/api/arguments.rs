//! Checks on the arguments of `kv` and `txn`.

use super::modules;
use crate::convert::{Purpose, Reader};
use crate::luau::{Index, Kind};
use crate::module::Procedure;
use crate::parcel::Parcel;
use crate::run::{Raise, Run, Stack, fault};

/// What the run is charged for each argument of a future, beyond its size as JSON.
const ARGUMENT_OVERHEAD_BYTES: usize = size_of::<Parcel>();

/// Says that `what` should have been `expected`, and what the value at `index` is instead.
#[cold]
pub(super) fn mismatch(stack: &Stack, index: Index, what: &str, expected: &str) -> Raise {
    let actual = stack
        .number(index)
        .map_or_else(|| stack.type_name(index).to_owned(), |number| number.to_string());
    fault(format!("{what} must be {expected}, not {actual}"))
}

#[inline]
pub(super) fn text<'a>(stack: &'a Stack, index: Index, what: &str) -> Result<&'a str, Raise> {
    stack.text(index).ok_or_else(|| no_text(stack, index, what))
}

#[cold]
fn no_text(stack: &Stack, index: Index, what: &str) -> Raise {
    match stack.kind(index) {
        Kind::String => fault(format!("{what} must be UTF-8; encode binary data as text")),
        _ => mismatch(stack, index, what, "a string"),
    }
}

pub(super) fn table(stack: &Stack, index: Index, what: &str) -> Result<(), Raise> {
    if stack.kind(index) == Kind::Table {
        Ok(())
    } else {
        Err(mismatch(stack, index, what, "a table"))
    }
}

/// The procedure that is the first argument of `caller`.
pub(super) fn procedure(stack: &mut Stack, run: &Run, caller: &str) -> Result<Procedure, Raise> {
    run.context()?;
    if stack.kind(1) != Kind::Function {
        return Err(mismatch(
            stack,
            1,
            &format!("the first argument of {caller}"),
            "a function of the module's table",
        ));
    }
    modules::procedure_at(stack, run, 1).ok_or_else(|| fault(format!(
        "{caller} takes only a function of the module's table, since it may run on another thread; \
         put this one in the table, and pass what it needs as arguments"
    )))
}

/// Copies the values from `first` to the top, as the arguments of a future.
pub(super) fn copies(
    stack: &mut Stack,
    run: &Run,
    first: Index,
    purpose: Purpose,
) -> Result<Box<[Parcel]>, Raise> {
    let mut reader = Reader::new(run, purpose);
    let copies: Box<[Parcel]> = (first..=stack.top())
        .map(|index| reader.read(stack, index, || format!("arguments[{}]", index - first + 1)))
        .collect::<Result<_, _>>()?;
    run.meter.charge(reader.size_bytes() + copies.len() * ARGUMENT_OVERHEAD_BYTES);
    Ok(copies)
}

/// The length of the table at `index`, which must have no other keys than 1, 2, 3…
pub(super) fn list(stack: &mut Stack, index: Index, what: &str) -> Result<usize, Raise> {
    table(stack, index, what)?;
    let (mut length, mut cursor) = (0, 0);
    while stack.push_next_entry(index, &mut cursor) {
        length += 1;
        if stack.number(-2) != Some(length as f64) {
            return Err(fault(format!(
                "{what} must be an array with no named members and no gaps; fill gaps with json.null"
            )));
        }
        stack.pop(2);
    }
    Ok(length)
}
