//! What was noticed about a file that did not stop its import.

use std::cell::RefCell;
use std::fmt::Display;

#[derive(Default)]
pub struct Notes {
    notes: RefCell<Vec<String>>,
    topics: RefCell<Vec<&'static str>>,
}

impl Notes {
    pub fn general(&self, note: String) {
        self.notes.borrow_mut().push(note);
    }

    pub fn add(&self, line: usize, note: impl Display) {
        self.general(format!("line {line}: {note}"));
    }

    /// Adds the first note on a topic, however many rows and passes come upon it.
    pub fn once<N: Display>(&self, topic: &'static str, line: usize, note: impl FnOnce() -> N) {
        if !self.topics.borrow().contains(&topic) {
            self.topics.borrow_mut().push(topic);
            self.add(line, note());
        }
    }

    pub fn all(&self) -> Vec<String> {
        self.notes.borrow().clone()
    }
}
