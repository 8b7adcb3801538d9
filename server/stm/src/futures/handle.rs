//! How a future is named, and what can be known about it.

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::error::{Error, Result};

/// A part of a transaction that runs in parallel with the rest, and gives a `T` when joined.
///
/// It may be cloned, captured by later futures and returned from the future that forked it.
/// Dropping it cancels nothing: a future that nobody joins is joined just before the commit.
pub struct Future<T> {
    id: Arc<FutureId>,
    result: PhantomData<fn() -> T>,
}

/// Unique in the process, and kept when a replay forks the same future again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FutureId(pub u64);

/// A future's id, and a way to tell whether any handle can still name it.
#[derive(Clone)]
pub(crate) struct Name {
    pub id: FutureId,
    handles: Weak<FutureId>,
}

impl Name {
    pub fn has_handles(&self) -> bool {
        self.handles.strong_count() > 0
    }
}

impl<T> Future<T> {
    pub(crate) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self { id: Arc::new(FutureId(NEXT.fetch_add(1, Relaxed))), result: PhantomData }
    }

    pub(crate) fn named(name: &Name) -> Self {
        Self {
            id: name.handles.upgrade().unwrap_or_else(|| Arc::new(name.id)),
            result: PhantomData,
        }
    }

    pub(crate) fn id(&self) -> FutureId {
        *self.id
    }

    pub(crate) fn name(&self) -> Name {
        Name { id: *self.id, handles: Arc::downgrade(&self.id) }
    }
}

impl<T> Clone for Future<T> {
    fn clone(&self) -> Self {
        Self { id: Arc::clone(&self.id), result: PhantomData }
    }
}

impl<T> PartialEq for Future<T> {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl<T> Eq for Future<T> {}

impl<T> Hash for Future<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl<T> fmt::Debug for Future<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Future").field(&self.id.0).finish()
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

/// A fact about a future. Notes travel with writes, so that a run that joins a future of another run
/// is ordered, validated and undone like one that reads a key.
#[derive(Clone)]
pub(crate) struct Note {
    pub name: Name,
    pub fact: Fact,
}

#[derive(Clone)]
pub(crate) enum Fact {
    /// It took effect at its fork.
    Done(Outcome),
    /// It outlived its parent unplaced, and will take effect at its first join.
    Escaped,
    /// It took effect at this join, or this join raised its failure. No rollback takes this back.
    Joined(Outcome),
    /// Under weak ordering: it was forked in a nested transaction that failed, so nobody may join it.
    Undone,
}
