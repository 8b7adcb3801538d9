//! What a run leaves behind: the memo that may be placed, and the history that speeds up a replay.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use super::{Body, Fact, FutureId, Name, Note, View};
use crate::error::{Error, Result, Wait};
use crate::memory::{KeyList, Reads, Value, WriteSet};

/// What a part of a transaction read from outside itself.
#[derive(Default)]
pub(crate) struct Observed {
    /// Keys that came from the snapshot, and all spans. They matter to every enclosing run.
    pub stored: Reads,
    /// Keys that came from a timeline. They matter only up to the run that wrote them.
    pub buffered: KeyList,
    /// Futures whose outcome, or lack of one, was looked up.
    pub futures: Vec<FutureId>,
}

impl Observed {
    pub fn is_empty(&self) -> bool {
        self.stored.is_empty() && self.buffered.is_empty() && self.futures.is_empty()
    }
}

impl AsRef<Reads> for Observed {
    fn as_ref(&self) -> &Reads {
        &self.stored
    }
}

/// A part's reads and the view that answered them. Given the same answers, it does the same again.
#[derive(Clone)]
pub(crate) struct Premise<V: Value> {
    pub view: View<V>,
    pub observed: Arc<Observed>,
}

impl<V: Value> Premise<V> {
    pub fn holds_in(&self, view: &View<V>) -> bool {
        view.agrees_with(&self.view, &self.observed)
    }
}

/// What a run did, its futures included.
pub(crate) struct Effects<V: Value> {
    /// One for each key; none if the run failed.
    pub writes: WriteSet<V>,
    /// In program order.
    pub notes: Vec<Note>,
    /// The futures that `notes` calls escaped.
    pub escaped: Vec<Forked<V>>,
    /// How many futures it and its descendants forked.
    pub futures: usize,
}

impl<V: Value> Default for Effects<V> {
    fn default() -> Self {
        Self { writes: WriteSet::default(), notes: Vec::new(), escaped: Vec::new(), futures: 0 }
    }
}

impl<V: Value> Effects<V> {
    /// Whether the run looks like a link in a chain of futures that join each other: it carries
    /// more than one of them.
    pub fn is_link(&self) -> bool {
        self.carries(2)
    }

    /// Whether there are at least so many [`Effects::joins`].
    pub fn carries(&self, futures: usize) -> bool {
        self.joins().take(futures).count() == futures
    }

    /// The futures that the run joined, other than those that it forked and placed at their forks.
    pub fn joins(&self) -> impl Iterator<Item = FutureId> {
        self.notes
            .iter()
            .filter(|note| matches!(note.fact, Fact::Joined(_)))
            .map(|note| note.name.id)
    }
}

/// The result of one run of a future. Two outcomes are equal only if they come from the same run.
#[derive(Clone)]
pub(crate) enum Outcome {
    Returned(Arc<dyn Any + Send + Sync>),
    Failed(Arc<Error>),
}

impl Outcome {
    pub fn failure(&self) -> Option<&Error> {
        match self {
            Self::Returned(_) => None,
            Self::Failed(error) => Some(error),
        }
    }

    /// The wait in which the run ended, if it did.
    pub fn wait(&self) -> Option<Wait> {
        self.failure()?.as_wait()
    }

    pub fn to_result<T: Clone + 'static>(&self) -> Result<T> {
        match self {
            Self::Returned(value) => {
                Ok(value.downcast_ref::<T>().expect("a handle has its future's type").clone())
            }
            Self::Failed(error) => Err(Error::clone(error)),
        }
    }
}

impl PartialEq for Outcome {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Returned(a), Self::Returned(b)) => Arc::ptr_eq(a, b),
            (Self::Failed(a), Self::Failed(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }
}

/// A finished run of a future.
pub(crate) struct Memo<V: Value> {
    pub premise: Premise<V>,
    pub effects: Effects<V>,
    pub outcome: Outcome,
    /// How long it took, or its own futures together if that is longer.
    pub work: Duration,
}

impl<V: Value> Memo<V> {
    /// Whether it rests on a suspension, whose cause may be over though all its reads hold.
    pub fn is_suspended(&self) -> bool {
        let mut escaped = self.effects.escaped.iter().filter_map(|future| future.memo.as_deref());
        matches!(self.outcome.wait(), Some(Wait::Suspension { .. }))
            || escaped.any(Self::is_suspended)
    }
}

/// A future, with whatever its runs so far have left.
#[derive(Clone)]
pub(crate) struct Forked<V: Value> {
    pub name: Name,
    pub body: Arc<dyn Body<V>>,
    /// The top level has depth 0.
    pub depth: usize,
    pub has_run: bool,
    /// From the last run that finished. It may be stale.
    pub memo: Option<Arc<Memo<V>>>,
    /// From the last run, if that forked or joined.
    pub history: Option<Arc<History<V>>>,
}

/// What the next run of the same code can reuse.
pub(crate) struct History<V: Value> {
    /// In the order forked.
    pub futures: Vec<Forked<V>>,
    /// All that could have steered the run, in order, up to the first thing that was not recorded.
    pub steps: Vec<Step<V>>,
    /// The answers of `join_any`, in order, each with its place in the list.
    pub choices: Vec<(usize, FutureId)>,
}

pub(crate) enum Step<V: Value> {
    Read(Premise<V>),
    Joined(Outcome),
    Forked,
}
