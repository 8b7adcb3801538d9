//! Keeps the server within `--max-memory`.
//!
//! The measure is the whole heap, so nothing can be forgotten. Two lines are drawn on it:
//!
//! | Past | What fails with `out_of_memory` |
//! |---|---|
//! | the limit | a put |
//! | the ceiling, some way above | also procedures, long lists of operations, large requests and scans |
//!
//! Between the two, reads and deletes have room to work in. Large requests and replies on the
//! network are left out of the measure and have a `budget` each, so slow clients stop no writes.

mod allocator;
mod budget;
mod buffers;
mod small;

use tokio::sync::Semaphore;

pub use allocator::Allocator;
pub(crate) use allocator::return_free_pages;
use budget::Budget;
pub(crate) use budget::Lease;
pub(crate) use buffers::{Inbound, Outbound};
pub(crate) use small::{SMALL_BYTES, is_small};

use crate::Config;

const MIB: usize = 1 << 20;
/// A reply's size is known only once it is encoded, so this many may exceed their budget.
const ENCODERS: usize = 4;

/// The two lines. Cheap to copy and to ask.
#[derive(Clone, Copy)]
pub(crate) struct Gauge {
    pub(crate) limit_bytes: usize,
    ceiling_bytes: usize,
}

impl Gauge {
    /// `None` if the heap is not being counted.
    pub(crate) fn used_bytes(self) -> Option<usize> {
        allocator::is_installed().then(allocator::used_bytes)
    }

    #[inline]
    pub(crate) fn has_room(self) -> bool {
        allocator::used_bytes() < self.limit_bytes
    }

    #[inline]
    pub(crate) fn is_past_ceiling(self) -> bool {
        allocator::used_bytes() >= self.ceiling_bytes
    }

    #[inline]
    pub(crate) fn check_ceiling(self) -> tinedb_stm::Result<()> {
        if self.is_past_ceiling() { Err(tinedb_stm::Error::OutOfMemory) } else { Ok(()) }
    }
}

pub(crate) struct Memory {
    pub(crate) gauge: Gauge,
    requests: Budget,
    replies: Budget,
    encoders: Semaphore,
}

impl Memory {
    pub(crate) fn new(config: &Config) -> Self {
        let limit_bytes = config.max_memory_bytes;
        let ceiling_bytes = limit_bytes.saturating_add((limit_bytes / 4).max(128 * MIB));
        Self {
            gauge: Gauge { limit_bytes, ceiling_bytes },
            requests: Budget::new((limit_bytes / 16).max(16 * MIB)),
            replies: Budget::new((limit_bytes / 8).max(64 * MIB)),
            encoders: Semaphore::new(ENCODERS),
        }
    }

    /// The procedures' share: what they may keep between runs is a small part of the limit.
    pub(crate) fn for_procedures(&self, workers: usize) -> tinedb_script::Heap {
        let Gauge { limit_bytes, ceiling_bytes } = self.gauge;
        let io_threads = std::thread::available_parallelism().map_or(1, usize::from);
        let mut heap = tinedb_script::Heap::default();
        heap.used_bytes = allocator::used_bytes;
        heap.ceiling_bytes = ceiling_bytes;
        heap.modules_bytes = heap.modules_bytes.min(limit_bytes / 32);
        heap.idle_bytes = heap.idle_bytes.min(limit_bytes / 8 / (workers + io_threads));
        heap
    }

    /// For a large request, which may take many times its size once it is decoded.
    pub(crate) fn check_may_decode(&self) -> tinedb_proto::Result<()> {
        self.gauge.check_ceiling().map_err(|error| tinedb_script::to_proto_error(&error))
    }

    /// Whether others are going without what a client that reads nothing may be holding.
    pub(crate) fn is_short(&self) -> bool {
        self.replies.is_overdrawn() || !self.gauge.has_room()
    }
}
