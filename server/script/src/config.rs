//! What procedures may do, and how much.

use std::time::Duration;

use tinedb_proto::Limits;

/// The settings of a [`Runtime`](crate::Runtime).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Whether `txn.sleep` works.
    pub enable_sleep: bool,
    /// Bounds a module's source, a run's memory, the values that it stores and what it returns.
    pub limits: Limits,
    /// How long a module's top-level code may run when the module is compiled.
    pub top_level_limit: Duration,
    /// What all procedures together may take of the process's memory.
    pub heap: Heap,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            enable_sleep: false,
            limits: Limits::default(),
            top_level_limit: Duration::from_millis(500),
            heap: Heap::default(),
        }
    }
}

/// The bounds on procedures that concern the whole process.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Heap {
    /// The size of the process's heap. It is asked often, so it must be quick.
    pub used_bytes: fn() -> usize,
    /// A run that would take the heap past this size stops with `out_of_memory`.
    pub ceiling_bytes: usize,
    /// The most that the cache of compiled modules holds.
    pub modules_bytes: usize,
    /// The most that one thread's idle VMs hold.
    pub idle_bytes: usize,
}

impl Default for Heap {
    fn default() -> Self {
        Self {
            used_bytes: || 0,
            ceiling_bytes: usize::MAX,
            modules_bytes: 32 << 20,
            idle_bytes: 128 << 20,
        }
    }
}

impl Heap {
    pub(crate) fn has_room_for(&self, bytes: usize) -> bool {
        (self.used_bytes)().saturating_add(bytes) <= self.ceiling_bytes
    }
}
