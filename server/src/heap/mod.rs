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
//!
//! What the process holds beyond the heap's bytes in use is waste, which `resident` measures. When
//! there is much, values are moved out of the pages that a `census` finds sparse. If the process
//! still reaches a third line, the cap, puts fail as at the limit.

mod allocator;
mod budget;
mod buffers;
mod census;
#[cfg(target_os = "linux")]
mod huge_pages;
mod resident;
mod small;

use tokio::sync::Semaphore;

pub use allocator::Allocator;
use budget::Budget;
pub(crate) use budget::Lease;
pub(crate) use buffers::{Inbound, Outbound};
pub(crate) use census::{Census, relocated};
pub(crate) use resident::{become_compactor, lasting_waste_bytes, resident_bytes, waste_exceeds};
pub(crate) use small::{SMALL_BYTES, is_small, is_small_request};

use crate::Config;
use crate::config::machine;
use crate::config::units::Size;

const MIB: usize = 1 << 20;
/// A reply's size is known only once it is encoded, so this many may exceed their budget.
const ENCODERS: usize = 4;

/// The three lines. Cheap to copy and to ask.
#[derive(Clone, Copy)]
pub(crate) struct Gauge {
    pub(crate) limit_bytes: usize,
    ceiling_bytes: usize,
    /// For resident memory.
    cap_bytes: usize,
}

impl Gauge {
    /// `None` if the heap is not being counted.
    pub(crate) fn used_bytes(self) -> Option<usize> {
        allocator::is_installed().then(allocator::used_bytes)
    }

    #[inline]
    pub(crate) fn has_room(self) -> bool {
        let used_bytes = allocator::used_bytes();
        (used_bytes < self.limit_bytes && used_bytes + resident::waste_bytes() < self.cap_bytes)
            || self.has_room_after_all(used_bytes)
    }

    /// The last measure of the waste may be stale, since new blocks fill the holes that it counted.
    #[cold]
    fn has_room_after_all(self, used_bytes: usize) -> bool {
        if resident::is_compactor() {
            return !self.is_past_ceiling();
        }
        used_bytes < self.limit_bytes.min(self.cap_bytes)
            && !waste_exceeds(self.cap_bytes - used_bytes)
    }

    /// Whether it is the waste alone that keeps writes out.
    pub(crate) fn is_at_cap(self) -> bool {
        let used_bytes = allocator::used_bytes();
        used_bytes < self.limit_bytes && used_bytes + resident::waste_bytes() >= self.cap_bytes
    }

    /// More waste than this is worth a compaction, which then has time to work before the cap.
    pub(crate) fn tolerated_waste_bytes(self) -> usize {
        (self.cap_bytes.saturating_sub(self.limit_bytes) / 2).max(self.cap_bytes / 8)
    }

    /// Tells the operator of a limit that the machine cannot honour, or that is passed already.
    pub(crate) fn warn_at_start(self) {
        let Some(used_bytes) = self.used_bytes() else { return };
        let (limit, in_mibs) = (Size(self.limit_bytes), |bytes: usize| Size(bytes / MIB * MIB));
        if self.limit_bytes > self.cap_bytes {
            let cap = in_mibs(self.cap_bytes);
            tracing::warn!(
                "--max-memory {limit} does not fit this machine or container; writes will be \
                 refused once the process holds {cap}"
            );
        }
        if used_bytes >= self.limit_bytes.max(MIB) {
            tracing::warn!(
                "the recovered data takes {}, which exceeds --max-memory {limit}; writes are \
                 refused until keys are deleted or the limit is raised",
                in_mibs(used_bytes)
            );
        }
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

/// Returns free pages to the system, measures what is left, and moves some of that to huge pages. To
/// be called a few times a second.
pub(crate) fn tend_pages() {
    allocator::return_free_pages(false);
    resident::measure_waste();
    #[cfg(target_os = "linux")]
    huge_pages::gather();
}

/// Hands in the pages of this thread that other threads have emptied. A busy thread reuses them.
pub(crate) fn release_own_pages() {
    allocator::return_free_pages(false);
}

pub(crate) struct Heap {
    pub(crate) gauge: Gauge,
    requests: Budget,
    replies: Budget,
    encoders: Semaphore,
}

impl Heap {
    pub(crate) fn new(config: &Config) -> Self {
        allocator::shorten_purge_delay();
        let limit_bytes = config.max_memory_bytes;
        let ceiling_bytes = limit_bytes.saturating_add((limit_bytes / 4).max(128 * MIB));
        // What may come on top of the cap, up to the ceiling and in the budgets, keeps the process
        // within twice the limit plus 512 MiB.
        let cap_bytes = limit_bytes.saturating_add(limit_bytes / 2 + 256 * MIB);
        let cap_bytes =
            machine::available_bytes().map_or(cap_bytes, |it| cap_bytes.min(it / 8 * 7));
        Self {
            gauge: Gauge { limit_bytes, ceiling_bytes, cap_bytes },
            requests: Budget::new((limit_bytes / 16).max(16 * MIB)),
            replies: Budget::new((limit_bytes / 8).max(64 * MIB)),
            encoders: Semaphore::new(ENCODERS),
        }
    }

    /// The procedures' share: what they may keep between runs is a small part of the limit.
    pub(crate) fn for_procedures(&self, workers: usize) -> tinedb_script::Heap {
        let Gauge { limit_bytes, ceiling_bytes, .. } = self.gauge;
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
