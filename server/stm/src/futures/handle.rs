//! How a future is named: by its handles, and inside the engine.

use std::cell::Cell;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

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

impl FutureId {
    /// Each thread takes a block of ids at a time, so that forks share no counter.
    fn new() -> Self {
        const BLOCK: u64 = 1024;
        static NEXT_BLOCK: AtomicU64 = AtomicU64::new(0);
        thread_local! {
            static NEXT: Cell<u64> = const { Cell::new(0) };
        }
        let id = Some(NEXT.get()).filter(|id| !id.is_multiple_of(BLOCK));
        let id = id.unwrap_or_else(|| NEXT_BLOCK.fetch_add(BLOCK, Relaxed));
        NEXT.set(id + 1);
        Self(id)
    }
}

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
        Self { id: Arc::new(FutureId::new()), result: PhantomData }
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
