//! Refuses to walk a table in an order that depends on addresses.

use crate::api;
use crate::luau::{Index, Kind, Stack};
use crate::run::{Outcome, Raise, Run, fault};

/// Looking at every key would make a loop that ends early as slow as one that does not. A table is
/// nearly always keyed by one kind of thing, which its first few keys show.
const KEYS_CHECKED: usize = 8;

fn unordered(stack: &Stack, key: Index) -> Raise {
    fault(format!(
        "cannot iterate over a table with a {} as a key, since its order would differ between runs; \
         key it by strings or numbers, or keep the keys in an array",
        stack.type_name(key)
    ))
}

pub(crate) fn refuse_unordered(stack: &mut Stack, table: Index) -> Result<(), Raise> {
    let mut cursor = stack.length(table);
    for _ in 0..KEYS_CHECKED {
        if !stack.push_next_entry(table, &mut cursor) {
            break;
        }
        if stack.kind(-2).is_reference() {
            return Err(unordered(stack, -2));
        }
        stack.pop(2);
    }
    Ok(())
}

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
