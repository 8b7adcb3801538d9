//! What a Luau state asks of the program around it.

use super::Stack;

/// The value that a state's callbacks share. Each state owns one.
pub(crate) trait Host: Default + 'static {
    /// How a Rust function that Luau called can fail.
    type Raise;

    /// Accounts for a block of Luau's heap, and says whether the change is allowed.
    fn resize(&self, old_bytes: usize, new_bytes: usize) -> bool;

    /// Takes back a change that was allowed, but for which the system had no memory.
    fn resize_failed(&self, old_bytes: usize, new_bytes: usize);

    /// Counts one step of the running code, and says whether the code may go on.
    fn step(&self) -> bool;

    /// Pushes the Luau value that is thrown for `raise`.
    fn push_raised(&self, stack: &mut Stack<Self>, raise: Self::Raise);
}
