//! Guards for the `table` library.

use crate::convert;
use crate::luau::Kind;
use crate::run::{Function, Outcome, Run, Stack, fault};

/// The size of one slot in a table.
const ITEM_BYTES: usize = 16;

/// How many items `table.concat` and `table.find` go over with no look at the clock.
const PIECE_ITEMS: usize = 8192;

/// About as many items as fit in a procedure's memory; a longer range is nearly all nils.
const MOST_MOVED_ITEMS: i64 = 1 << 24;

/// The most data, in slots and the strings in them, that is sorted with no interrupt.
const MOST_UNINTERRUPTED_SORT_BYTES: usize = 2 << 20;

/// A clone of an empty array is an array too.
pub(super) fn clone(stack: &mut Stack, _: &Run) -> Outcome {
    stack.run_original();
    convert::copy_marks(stack, 1, stack.top());
    Ok(1)
}

/// Joins a long range in pieces, since making text of millions of numbers takes seconds.
pub(super) fn concat(stack: &mut Stack, run: &Run) -> Outcome {
    if stack.kind(1) != Kind::Table {
        return Ok(stack.run_original());
    }
    let first = i64::from(stack.integer_argument(3, 1));
    let last = i64::from(stack.integer_argument(4, stack.length(1) as i32));
    if last - first < PIECE_ITEMS as i64 {
        return Ok(stack.run_original());
    }
    stack.truncate(2);
    let pieces = stack.push_table(0, 0);
    for (position, start) in (1..).zip((first..=last).step_by(PIECE_ITEMS)) {
        run.meter.look_at_next_step();
        run.tick()?;
        [Stack::CAPTURED, 1, 2].into_iter().for_each(|index| stack.push_copy(index));
        stack.push_number(start as f64);
        stack.push_number(last.min(start + PIECE_ITEMS as i64 - 1) as f64);
        stack.call(4);
        stack.set_item(pieces, position);
    }
    stack.replace(1);
    Ok(stack.run_original())
}

/// Within arrays a move is a copy of memory. Elsewhere any item may make its table be rebuilt, so
/// those are moved here, one by one.
pub(super) fn move_items(stack: &mut Stack, run: &Run) -> Outcome {
    let [first, last, target] = [2, 3, 4].map(|index| i64::from(stack.integer_argument(index, 0)));
    let count = last - first + 1;
    if count > MOST_MOVED_ITEMS {
        return Err(fault(format!(
            "table.move takes at most {MOST_MOVED_ITEMS} items at once, not {count}"
        )));
    }
    let destination = if stack.kind(5) == Kind::Nil { 1 } else { 5 };
    let is_valid = [1, destination].iter().all(|index| stack.kind(*index) == Kind::Table)
        && (2..=4).all(|index| stack.kind(index) != Kind::Nil)
        && target + count - 1 <= i64::from(i32::MAX);
    let is_within_arrays = || {
        first >= 1
            && last <= stack.length(1) as i64
            && (1..=stack.length(destination) as i64 + 1).contains(&target)
    };
    if !is_valid || is_within_arrays() {
        return Ok(stack.run_original());
    }
    for step in 0..count {
        run.tick()?;
        // Backwards where the two ranges overlap that way.
        let offset = if (first + 1..=last).contains(&target) { count - 1 - step } else { step };
        stack.push_number((target + offset) as f64);
        stack.push_number((first + offset) as f64);
        stack.get(1);
        stack.set(destination);
    }
    stack.push_copy(destination);
    Ok(1)
}

/// A long search has no interrupt, nor has an `__eq` that is a library function.
pub(super) fn find(stack: &mut Stack, run: &Run) -> Outcome {
    let first = stack.integer_argument(3, 1);
    let is_quick = || stack.length(1) <= PIECE_ITEMS && !stack.has_metamethod(2, c"__eq");
    if stack.kind(1) != Kind::Table || stack.top() < 2 || first < 1 || is_quick() {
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
