//! Remembers what JSON knows about a table and Luau does not.

use crate::luau::{Index, Kind, Seen, Slot, View, Viewer};
use crate::run::{Run, Stack};

pub(super) fn install(stack: &mut Stack) {
    create_weak_table(stack, Slot::Floats, "k");
    create_weak_table(stack, Slot::Tracebacks, "k");
}

pub(super) fn create_weak_table(stack: &mut Stack, slot: Slot, mode: &str) {
    let table = stack.push_table(0, 0);
    let metatable = stack.push_table(0, 1);
    stack.push_bytes(mode);
    stack.set_field(metatable, c"__mode");
    stack.set_metatable(table);
    stack.set_slot(slot);
}

/// Pushes the mark of `table`, or nil.
pub(crate) fn push_mark(stack: &mut Stack, slot: Slot, table: Index) {
    stack.push_slot(slot);
    stack.push_copy(table);
    stack.get(-2);
    stack.replace(-2);
}

/// Pops a value and makes it the mark of `table`.
pub(crate) fn set_mark(stack: &mut Stack, slot: Slot, table: Index) {
    stack.push_slot(slot);
    stack.push_copy(table);
    stack.push_copy(-3);
    stack.set(-3);
    stack.pop(2);
}

/// Says that `table` is an array even when it is empty.
#[inline]
pub(crate) fn mark_array(stack: &mut Stack, table: Index) {
    stack.flag(table);
}

#[inline]
pub(crate) fn is_marked_array(stack: &Stack, table: Index) -> bool {
    stack.is_flagged(table)
}

/// Pops a key and a number into `table`, and notes that the number came as a float.
pub(super) fn set_float(stack: &mut Stack, run: &Run, table: Index) {
    run.has_floats.set(true);
    let number = stack.top();
    push_mark(stack, Slot::Floats, table);
    if stack.kind(-1) == Kind::Nil {
        stack.pop(1);
        stack.push_table(0, 1);
        stack.push_copy(-1);
        set_mark(stack, Slot::Floats, table);
    }
    stack.push_copy(number - 1);
    stack.push_copy(number);
    stack.set(-3);
    stack.pop(1);
    stack.set(table);
}

/// What [`came_as_float`] needs to know of `table`.
pub(super) fn floats_of<'a>(viewer: &mut Viewer<'a, Run>, table: Seen<'a>) -> Seen<'a> {
    let all = viewer.slot(Slot::Floats);
    viewer.get(all, table)
}

/// Whether `number`, which is at `key` in the table with these `floats`, came as a float and is unchanged.
pub(super) fn came_as_float<'a>(
    viewer: &mut Viewer<'a, Run>,
    floats: Seen<'a>,
    key: Seen<'a>,
    number: f64,
) -> bool {
    matches!(viewer.get(floats, key).view(), View::Number(it) if it.to_bits() == number.to_bits())
}

/// The same for the key and `number` on top, which are in `table`.
pub(super) fn is_marked_float(stack: &mut Stack, table: Index, number: f64) -> bool {
    let mut viewer = stack.viewer();
    let (table, key) = (viewer.at(table), viewer.at(-2));
    let floats = floats_of(&mut viewer, table);
    came_as_float(&mut viewer, floats, key, number)
}

/// Gives `copy` the marks of `original`.
pub(crate) fn copy_marks(stack: &mut Stack, original: Index, copy: Index) {
    if is_marked_array(stack, original) {
        mark_array(stack, copy);
    }
    push_mark(stack, Slot::Floats, original);
    if stack.is_truthy(-1) { set_mark(stack, Slot::Floats, copy) } else { stack.pop(1) }
}
