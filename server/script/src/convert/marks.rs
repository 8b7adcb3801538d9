//! The weak tables that remember what JSON knows about a table and Luau does not.

use crate::luau::{Index, Kind, Slot};
use crate::run::{Run, Stack};

pub(super) fn install(stack: &mut Stack) {
    create_weak_table(stack, Slot::Arrays, "k");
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

pub(crate) fn mark_array(stack: &mut Stack, table: Index) {
    stack.push_boolean(true);
    set_mark(stack, Slot::Arrays, table);
}

pub(crate) fn is_marked_array(stack: &mut Stack, table: Index) -> bool {
    push_mark(stack, Slot::Arrays, table);
    let is_marked = stack.is_truthy(-1);
    stack.pop(1);
    is_marked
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

/// Whether the key and number on top, which are in `table`, came as a float and are unchanged.
pub(super) fn is_marked_float(stack: &mut Stack, table: Index) -> bool {
    let number = stack.top();
    push_mark(stack, Slot::Floats, table);
    let is_marked = stack.kind(-1) == Kind::Table && {
        stack.push_copy(number - 1);
        stack.get(-2);
        stack.number(-1).map(f64::to_bits) == stack.number(number).map(f64::to_bits)
    };
    stack.truncate(number);
    is_marked
}

/// Gives `copy` the marks of `original`.
pub(crate) fn copy_marks(stack: &mut Stack, original: Index, copy: Index) {
    for slot in [Slot::Arrays, Slot::Floats] {
        push_mark(stack, slot, original);
        if stack.is_truthy(-1) { set_mark(stack, slot, copy) } else { stack.pop(1) }
    }
}
