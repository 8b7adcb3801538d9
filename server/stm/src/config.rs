//! What a caller chooses about a whole store.

use std::sync::Arc;

pub(crate) type Room = Arc<dyn Fn() -> bool + Send + Sync>;

/// The settings of a store.
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) workers: usize,
    pub(crate) backdating: bool,
    pub(crate) room: Option<Room>,
    pub(crate) on_idle: Option<fn()>,
}

impl Default for Config {
    fn default() -> Self {
        let workers = std::thread::available_parallelism().map_or(1, usize::from);
        Self { workers, backdating: Self::DEFAULT_BACKDATING, room: None, on_idle: None }
    }
}

impl Config {
    /// Whether commits are backdated unless [`Config::backdating`] says otherwise.
    pub const DEFAULT_BACKDATING: bool = false;

    /// One worker for each available core.
    pub fn new() -> Self {
        Self::default()
    }

    /// How many threads run futures and spawned transactions; at least one.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers: workers.max(1), ..self }
    }

    /// Lets a transaction whose reads went stale commit all the same, ordered before the writes that
    /// overtook it, if nobody since has read or written what it writes. Transactions stay strictly
    /// serializable, but no longer in the order of their versions, and every read leaves a mark.
    /// It has no effect once a [`Journal`](crate::Journal) is attached.
    pub fn backdating(self, backdating: bool) -> Self {
        Self { backdating, ..self }
    }

    /// Has a worker call `on_idle` a few times in the seconds after its last work. By then the collector
    /// has freed what the worker allocated, which an allocator may return only on that thread.
    pub fn on_idle(self, on_idle: fn()) -> Self {
        Self { on_idle: Some(on_idle), ..self }
    }

    /// Has every put ask `has_room` first, and fail with [`Error::OutOfMemory`](crate::Error::OutOfMemory)
    /// if it says no. Reads and deletes never ask.
    pub fn room(self, has_room: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self { room: Some(Arc::new(has_room)), ..self }
    }
}
