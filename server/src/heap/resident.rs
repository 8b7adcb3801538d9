//! The memory that the process holds beyond the bytes in use.
//!
//! The allocator can return a page to the system only when all its blocks are free, and reuses the
//! free ones only for blocks of the same size. So deletes can leave most of the process as waste.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::allocator;

/// As of the last [`measure_waste`].
static WASTE_BYTES: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static IS_COMPACTOR: Cell<bool> = const { Cell::new(false) };
}

/// `None` where the system does not tell.
pub(crate) fn resident_bytes() -> Option<usize> {
    Some(memory_stats::memory_stats()?.physical_mem)
}

#[inline]
pub(super) fn waste_bytes() -> usize {
    WASTE_BYTES.load(Relaxed)
}

/// Zero unless the heap is being counted.
pub(super) fn measure_waste() -> usize {
    let resident = resident_bytes().filter(|_| allocator::is_installed()).unwrap_or(0);
    let waste = resident.saturating_sub(allocator::used_bytes());
    WASTE_BYTES.store(waste, Relaxed);
    waste
}

/// Whether the waste is above `bytes` even without the pages that are only waiting to be returned.
pub(crate) fn waste_exceeds(bytes: usize) -> bool {
    measure_waste() > bytes && lasting_waste_bytes() > bytes
}

pub(crate) fn lasting_waste_bytes() -> usize {
    allocator::return_free_pages(true);
    measure_waste()
}

/// Lets this thread write past the limit, as it must to free memory by moving values.
pub(crate) fn become_compactor() {
    IS_COMPACTOR.set(true);
}

pub(super) fn is_compactor() -> bool {
    IS_COMPACTOR.get()
}
