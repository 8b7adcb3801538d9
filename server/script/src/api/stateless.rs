//! Spares a module's top-level code for the procedures that could not tell.
//!
//! Each run starts from a fresh instance of its module, so that it sees nothing of earlier runs. A
//! function that can reach nothing changeable is the same in every instance, so a VM keeps one.

use crate::Module;
use crate::luau::{Kind, Slot};
use crate::run::{Run, Stack};

/// A function that reaches more values than this, or reaches them this deep, counts as having state.
const MOST_VALUES: usize = 4096;
const MOST_LEVELS: usize = 16;
/// What is kept holds the module's table here, and each stateless function under its name.
const EXPORTS: usize = 1;

/// Pushes a kept instance's `function`, if there is one, and fills [`Slot::Exports`].
#[inline]
pub(crate) fn push_kept(stack: &mut Stack, run: &Run, module: &Module, function: &str) -> bool {
    let Some(&position) = run.loaded.borrow().get(&module.id()) else { return false };
    stack.push_slot(Slot::Stateless);
    stack.push_item(-1, position);
    let kept = stack.top();
    if stack.kind(kept) == Kind::Table {
        stack.push_bytes(function);
        stack.get(kept);
        if stack.kind(-1) == Kind::Function {
            stack.push_item(kept, EXPORTS);
            stack.set_slot(Slot::Exports);
            return true;
        }
    }
    stack.truncate(kept - 2);
    false
}

/// Keeps the stateless functions of a fresh instance, unless the VM has looked at one before.
/// [`Slot::Exports`] has a copy of its table, which no code can reach.
#[inline]
pub(crate) fn keep(stack: &mut Stack, run: &Run, module: &Module) {
    // Which numbers came as floats is forgotten between runs.
    if !module.has_fixed_variables() || run.has_floats.get() {
        return;
    }
    let (position, bottom) = (run.loaded.borrow()[&module.id()], stack.top());
    stack.push_slot(Slot::Stateless);
    stack.push_item(-1, position);
    if stack.kind(-1) == Kind::Nil {
        let kept = stack.push_table(1, 0);
        stack.push_slot(Slot::Exports);
        let (exports, mut cursor, mut values_left) = (stack.top(), 0, MOST_VALUES);
        while stack.push_next_entry(exports, &mut cursor) {
            let is_procedure = stack.kind(-2) == Kind::String && stack.kind(-1) == Kind::Function;
            if is_procedure && is_constant(stack, &mut Vec::new(), &mut values_left) {
                stack.set(kept);
            } else {
                stack.pop(2);
            }
        }
        stack.set_item(kept, EXPORTS);
        stack.set_item(bottom + 1, position);
    }
    stack.truncate(bottom);
}

/// Whether the value on top is a scalar, or a function that has captured only such values.
fn is_constant(stack: &mut Stack, around: &mut Vec<usize>, values_left: &mut usize) -> bool {
    let value = stack.top();
    let Some(left) = values_left.checked_sub(1) else { return false };
    *values_left = left;
    if stack.kind(value) != Kind::Function || around.len() == MOST_LEVELS {
        return !stack.kind(value).is_reference();
    }
    if around.contains(&stack.address(value)) {
        return true;
    }
    around.push(stack.address(value));
    let (mut number, mut holds) = (1, true);
    while holds && stack.push_capture(value, number) {
        // A built-in function can change what it captured without an assignment, as iterators do.
        let is_state = stack.is_built_in(value) && stack.kind(-1) != Kind::Function;
        holds = !is_state && is_constant(stack, around, values_left);
        stack.pop(1);
        number += 1;
    }
    around.pop();
    holds
}
