//! The value that the models store. Copying it takes a step, as copying a real one takes time, so a
//! value that is overwritten or freed under its reader is noticed. So is one that is never freed.

use std::cell::Cell;

use crate::sync::Canary;

thread_local! {
    static ALIVE: Cell<i64> = const { Cell::new(0) };
}

pub struct Token {
    pub number: u32,
    canary: Canary,
}

impl Token {
    pub fn new(number: u32) -> Self {
        ALIVE.set(ALIVE.get() + 1);
        Self { number, canary: Canary::default() }
    }

    /// How many tokens of this schedule have yet to be dropped.
    pub fn alive() -> i64 {
        ALIVE.get()
    }
}

impl Clone for Token {
    fn clone(&self) -> Self {
        self.canary.switch_threads();
        Self::new(self.number)
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.canary.switch_threads();
        self.number == other.number
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        ALIVE.set(ALIVE.get() - 1);
    }
}
