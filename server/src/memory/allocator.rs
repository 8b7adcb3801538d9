//! Counts the bytes on the heap.
//!
//! Each thread keeps a balance of its own and adds it to the total only when it has grown large, so
//! an allocation costs no atomic operation, and the total is off by at most one batch a thread.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use mimalloc::MiMalloc;

const BATCH_BYTES: usize = 32 << 10;

/// Every write reads this, so it shares its cache line with nothing.
#[repr(align(128))]
struct Total(AtomicIsize);

static TOTAL_BYTES: Total = Total(AtomicIsize::new(0));
static IS_INSTALLED: AtomicBool = AtomicBool::new(false);

struct Balance {
    bytes: Cell<isize>,
    /// Zero until the thread has a [`Farewell`], and again once that has run.
    batch_bytes: Cell<usize>,
}

/// Hands in the balance of a thread that ends. Without it the total would drift.
struct Farewell;

thread_local! {
    static BALANCE: Balance = const { Balance { bytes: Cell::new(0), batch_bytes: Cell::new(0) } };
    static FAREWELL: Farewell = const { Farewell };
}

impl Drop for Farewell {
    fn drop(&mut self) {
        BALANCE.with(|balance| {
            balance.batch_bytes.set(0);
            TOTAL_BYTES.0.fetch_add(balance.bytes.take(), Relaxed);
        });
    }
}

/// mimalloc, with a count of the bytes in use, on which
/// [`Config::max_memory_bytes`](crate::Config::max_memory_bytes) depends.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: tinedb::Allocator = tinedb::Allocator;
/// # fn main() {}
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Allocator;

// SAFETY: every call goes to mimalloc unchanged, and counting neither unwinds nor calls back here.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        counted(unsafe { MiMalloc.alloc(layout) }, layout.size() as isize)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        counted(unsafe { MiMalloc.alloc_zeroed(layout) }, layout.size() as isize)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        let block = unsafe { MiMalloc.realloc(block, layout, new_size) };
        counted(block, new_size as isize - layout.size() as isize)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { MiMalloc.dealloc(block, layout) };
        count(-(layout.size() as isize));
    }
}

#[inline]
fn counted(block: *mut u8, change_bytes: isize) -> *mut u8 {
    if !block.is_null() {
        count(change_bytes);
    }
    block
}

#[inline]
fn count(change_bytes: isize) {
    BALANCE.with(|balance| {
        let bytes = balance.bytes.get().wrapping_add(change_bytes);
        balance.bytes.set(bytes);
        if bytes.unsigned_abs() > balance.batch_bytes.get() {
            hand_in(balance);
        }
    });
}

#[cold]
fn hand_in(balance: &Balance) {
    TOTAL_BYTES.0.fetch_add(balance.bytes.take(), Relaxed);
    if balance.batch_bytes.get() == 0 && FAREWELL.try_with(|_| {}).is_ok() {
        balance.batch_bytes.set(BATCH_BYTES);
        IS_INSTALLED.store(true, Relaxed);
    }
}

pub(super) fn is_installed() -> bool {
    IS_INSTALLED.load(Relaxed)
}

/// Zero unless [`Allocator`] is the global allocator.
#[inline]
pub(super) fn used_bytes() -> usize {
    TOTAL_BYTES.0.load(Relaxed).max(0) as usize
}

/// Leaves so many allocated bytes out of the count, for as long as it lives.
#[derive(Default)]
pub(crate) struct Uncounted(isize);

impl Uncounted {
    pub(crate) fn new(bytes: usize) -> Self {
        TOTAL_BYTES.0.fetch_sub(bytes as isize, Relaxed);
        Self(bytes as isize)
    }
}

impl Drop for Uncounted {
    fn drop(&mut self) {
        if self.0 != 0 {
            TOTAL_BYTES.0.fetch_add(self.0, Relaxed);
        }
    }
}
