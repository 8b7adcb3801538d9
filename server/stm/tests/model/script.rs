//! What the threads of a model do. Keys are single letters, and every put stores a new value.

use std::ops::RangeInclusive;

/// One transaction, and whatever happens around it. Its reads do not see its own writes.
#[derive(Clone, Debug, Default)]
pub struct Script {
    pub mode: Mode,
    /// Whether it follows the trail, and validates its scans against that.
    pub follows: bool,
    pub steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Mode {
    /// Reads a snapshot. It is repaired after one conflict, and reserves after two.
    #[default]
    Optimistic,
    /// Reads a snapshot, and then takes a ticket, as a writer that was kept waiting does.
    Ticketed,
    /// Reserves all that it will read before it starts.
    Reserved,
    /// Has a reservation, and claims each key as it comes to it.
    Claiming,
}

#[derive(Clone, Debug)]
pub enum Step {
    Read(Read),
    Put(char),
    Delete(char),
    /// Only a transaction's first attempt does these.
    Aside(Aside),
}

#[derive(Clone, Debug)]
pub enum Read {
    Key(char),
    Span { keys: RangeInclusive<char>, reverse: bool },
}

#[derive(Clone, Debug)]
pub enum Aside {
    Collect,
    /// A single-key request.
    Peek(char),
    /// Another transaction, from start to end, on this thread.
    Run(Script),
    /// Another transaction on a new thread.
    Spawn(Script),
}

pub fn txn() -> Script {
    Script::default()
}

impl Script {
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    pub fn following(self, follows: bool) -> Self {
        Self { follows, ..self }
    }

    pub fn get(self, keys: &str) -> Self {
        self.then(keys.chars().map(|key| Step::Read(Read::Key(key))))
    }

    pub fn scan(self, keys: RangeInclusive<char>) -> Self {
        self.then([Step::Read(Read::Span { keys, reverse: false })])
    }

    pub fn put(self, keys: &str) -> Self {
        self.then(keys.chars().map(Step::Put))
    }

    pub fn delete(self, keys: &str) -> Self {
        self.then(keys.chars().map(Step::Delete))
    }

    pub fn collect(self) -> Self {
        self.then([Step::Aside(Aside::Collect)])
    }

    pub fn peek(self, keys: &str) -> Self {
        self.then(keys.chars().map(|key| Step::Aside(Aside::Peek(key))))
    }

    pub fn run(self, other: Self) -> Self {
        self.then([Step::Aside(Aside::Run(other))])
    }

    pub fn spawn(self, other: Self) -> Self {
        self.then([Step::Aside(Aside::Spawn(other))])
    }

    pub fn then(mut self, steps: impl IntoIterator<Item = Step>) -> Self {
        self.steps.extend(steps);
        self
    }
}

impl Step {
    pub fn as_aside(&self) -> Option<&Aside> {
        if let Self::Aside(aside) = self { Some(aside) } else { None }
    }
}

impl Read {
    pub fn keys(&self) -> RangeInclusive<char> {
        match self {
            Self::Key(key) => *key..=*key,
            Self::Span { keys, .. } => keys.clone(),
        }
    }
}
