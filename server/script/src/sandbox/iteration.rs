//! Refuses to walk a table in an order that depends on addresses.

use crate::api;
use crate::convert::{refuse_unordered, unordered};
use crate::luau::Kind;
use crate::run::{Outcome, Run, Stack, fault};

pub(super) fn next(stack: &mut Stack, _: &Run) -> Outcome {
    let results = stack.run_original();
    if stack.kind(-results).is_reference() { Err(unordered(stack, -results)) } else { Ok(results) }
}

pub(super) fn pairs(stack: &mut Stack, _: &Run) -> Outcome {
    if stack.kind(1) != Kind::Table {
        return Err(fault(format!(
            "invalid argument #1 to 'pairs' (table expected, got {})",
            stack.type_name(1)
        )));
    }
    refuse_unordered(stack, 1)?;
    stack.push_copy(Stack::CAPTURED);
    stack.push_copy(1);
    stack.push_nil();
    Ok(3)
}

/// Returns its arguments, which are what follows a loop's `in`.
pub(super) fn guard_loop(stack: &mut Stack, _: &Run) -> Outcome {
    let count = stack.top();
    if stack.kind(1) == Kind::Table
        && let Err(unordered) = refuse_unordered(stack, 1)
    {
        if !stack.has_metamethod(1, c"__iter") && !stack.has_metamethod(1, c"__call") {
            return Err(unordered);
        }
        stack.truncate(count);
    }
    Ok(count)
}

pub(super) fn guard_loop_over_values(stack: &mut Stack, run: &Run) -> Outcome {
    if stack.kind(1) == Kind::Function {
        api::skip_keys(stack, 1);
    }
    guard_loop(stack, run)
}

pub(super) fn guard_batched_loop(stack: &mut Stack, run: &Run) -> Outcome {
    api::start_loop(stack).map_or_else(|| guard_loop(stack, run), Ok)
}
