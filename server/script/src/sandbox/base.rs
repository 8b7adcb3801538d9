//! Guards for the global functions.

use crate::luau::{Index, Kind};
use crate::run::{Outcome, Run, Stack, fault};

const MOST_ARGUMENT_BYTES: usize = 64 << 20;

/// Raises a message that is no string as it is, so that `assert(txn.try(f))` keeps the error.
pub(super) fn assert(stack: &mut Stack, _: &Run) -> Outcome {
    if !stack.is_truthy(1) && stack.kind(2).is_reference() {
        stack.truncate(2);
        stack.throw();
    }
    Ok(stack.run_original())
}

pub(super) fn set_metatable(stack: &mut Stack, _: &Run) -> Outcome {
    if stack.kind(2) == Kind::Table {
        stack.push_field(2, c"__mode");
        if stack.kind(-1) != Kind::Nil {
            return Err(fault(
                "weak tables depend on when the collector runs, and procedures must be repeatable; drop __mode",
            ));
        }
        stack.pop(1);
    }
    Ok(stack.run_original())
}

pub(super) fn to_string(stack: &mut Stack, _: &Run) -> Outcome {
    if !stack.kind(1).is_reference() {
        return Ok(stack.run_original());
    }
    push_without_address(stack, 1);
    Ok(1)
}

/// Pushes a table, function or the like as a string: its `__tostring`, or else just its type.
pub(super) fn push_without_address(stack: &Stack, index: Index) {
    if stack.has_metamethod(index, c"__tostring") {
        stack.push_as_string(index);
    } else {
        stack.push_bytes(stack.type_name(index));
    }
}

/// Guards a function that reads any number of arguments as numbers.
pub(super) fn variadic(stack: &mut Stack, run: &Run) -> Outcome {
    // One long numeric string, passed a million times, takes little memory and hours to parse.
    let size_bytes: usize =
        (1..=stack.top()).filter_map(|index| stack.bytes(index)).map(<[u8]>::len).sum();
    if size_bytes > MOST_ARGUMENT_BYTES {
        return Err(fault(format!(
            "the arguments hold more than {MOST_ARGUMENT_BYTES} bytes of text; pass fewer at once"
        )));
    }
    run.meter.expect_steps_of(size_bytes * 8);
    Ok(stack.run_original())
}
