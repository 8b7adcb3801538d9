//! Guards for the `table` library.

use crate::convert;
use crate::luau::{Function, Kind, Stack};
use crate::run::{Outcome, Run, fault};

/// The size of one slot in a table.
const ITEM_BYTES: usize = 16;

/// About as many items as fit in a procedure's memory; a longer range is nearly all nils.
const MOST_MOVED_ITEMS: i64 = 1 << 24;

/// The most data, in slots and the strings in them, that is sorted with no interrupt.
const MOST_UNINTERRUPTED_SORT_BYTES: usize = 8 << 20;

/// A clone of an empty array is an array too.
pub(super) fn clone(stack: &mut Stack, _: &Run) -> Outcome {
    stack.run_original();
    convert::copy_marks(stack, 1, stack.top());
    Ok(1)
}

pub(super) fn move_items(stack: &mut Stack, run: &Run) -> Outcome {
    let count =
        i64::from(stack.integer_argument(3, 0)) - i64::from(stack.integer_argument(2, 0)) + 1;
    if count > MOST_MOVED_ITEMS {
        return Err(fault(format!(
            "table.move takes at most {MOST_MOVED_ITEMS} items at once, not {count}"
        )));
    }
    run.meter.expect_steps_of(count.max(0) as usize * ITEM_BYTES);
    Ok(stack.run_original())
}

/// An `__eq` that is a library function would run for each item with no interrupt.
pub(super) fn find(stack: &mut Stack, run: &Run) -> Outcome {
    let first = stack.integer_argument(3, 1);
    if stack.kind(1) != Kind::Table || first < 1 || !stack.has_metamethod(2, c"__eq") {
        return Ok(stack.run_original());
    }
    for position in first as usize.. {
        run.tick()?;
        stack.push_item(1, position);
        if stack.kind(-1) == Kind::Nil {
            break;
        }
        if stack.equal(2, -1) {
            stack.push_number(position as f64);
            break;
        }
        stack.pop(1);
    }
    Ok(1)
}

/// Makes sure that a sort is short, or compares through something that calls the interrupt.
pub(super) fn sort(stack: &mut Stack, run: &Run) -> Outcome {
    if stack.kind(1) == Kind::Table && (stack.kind(2) == Kind::Nil || stack.is_built_in(2)) {
        stack.truncate(2);
        match (stack.kind(2), plain_size_bytes(stack)) {
            // Each item takes part in some tens of comparisons.
            (Kind::Nil, Some(size_bytes)) => run.meter.expect_steps_of(size_bytes * 128),
            _ => stack.push_closure(c"sort", Function::new(compare)),
        }
    }
    Ok(stack.run_original())
}

/// The size of the array to sort, if it is small and holds only numbers and strings.
fn plain_size_bytes(stack: &mut Stack) -> Option<usize> {
    (1..=stack.length(1)).try_fold(0, |size_bytes, position| {
        stack.push_item(1, position);
        let text_bytes =
            (!stack.kind(-1).is_reference()).then(|| stack.bytes(-1).map_or(0, <[u8]>::len));
        stack.pop(1);
        Some(size_bytes + ITEM_BYTES + text_bytes?)
            .filter(|size_bytes| *size_bytes <= MOST_UNINTERRUPTED_SORT_BYTES)
    })
}

/// Compares by the function that it captured, or by `<` if that is nil.
fn compare(stack: &mut Stack, run: &Run) -> Outcome {
    run.tick()?;
    if stack.kind(Stack::CAPTURED) == Kind::Nil {
        stack.push_boolean(stack.less_than(1, 2));
    } else {
        stack.push_copy(Stack::CAPTURED);
        stack.insert(1);
        stack.call(2);
    }
    Ok(1)
}
