//! The heap: mimalloc, and a count of the bytes in use.
//!
//! Each thread keeps a balance of its own and adds it to the total only when it has grown large, so
//! an allocation costs no atomic operation, and the total is off by at most one batch a thread.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use libmimalloc_sys as mimalloc;
#[cfg(target_os = "linux")]
use rustix::mm::Advice;

const BATCH_BYTES: usize = 32 << 10;
/// What mimalloc's plain functions promise for a block of at least that size.
const NATURAL_ALIGNMENT: usize = 16;
pub(super) const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The bindings have no name for `mi_option_purge_delay`.
const PURGE_DELAY_OPTION: mimalloc::mi_option_t = 15;
const PURGE_DELAY_MS: std::ffi::c_long = 100;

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

// SAFETY: mimalloc gives blocks of the size and alignment asked for, and counting neither unwinds
// nor calls back here.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the alignment of a layout is a power of two.
        let block = unsafe {
            match special_alignment(layout.size(), layout) {
                None => mimalloc::mi_malloc(layout.size()),
                Some(alignment) => mimalloc::mi_malloc_aligned(layout.size(), alignment),
            }
        };
        if layout.size() >= 2 * HUGE_PAGE_BYTES && !block.is_null() {
            ask_for_huge_pages(block, layout.size());
        }
        counted(block.cast(), layout.size() as isize)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        let block = unsafe {
            match special_alignment(layout.size(), layout) {
                None => mimalloc::mi_zalloc(layout.size()),
                Some(alignment) => mimalloc::mi_zalloc_aligned(layout.size(), alignment),
            }
        };
        counted(block.cast(), layout.size() as isize)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // SAFETY: as in `alloc`, and the caller got the block from here.
        let block = unsafe {
            match special_alignment(new_size, layout) {
                None => mimalloc::mi_realloc(block.cast(), new_size),
                Some(alignment) => mimalloc::mi_realloc_aligned(block.cast(), new_size, alignment),
            }
        };
        counted(block.cast(), new_size as isize - layout.size() as isize)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller got the block from here, and is done with it.
        unsafe {
            if layout.size() >= 2 * HUGE_PAGE_BYTES {
                give_up_huge_pages(block.cast(), layout.size());
            }
            mimalloc::mi_free(block.cast());
        }
        count(-(layout.size() as isize));
    }
}

/// The alignment of `layout`, if a block of `size` would not have it anyway. Asking for one pads the
/// block, which makes a box of 48 bytes take 64.
#[inline]
fn special_alignment(size: usize, layout: Layout) -> Option<usize> {
    (layout.align() > NATURAL_ALIGNMENT.min(size)).then_some(layout.align())
}

/// A block this large is dense, so huge pages waste nothing in it. The store's hash table is one,
/// and each look-up lands on another of its pages.
#[cold]
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
fn ask_for_huge_pages(block: *mut c_void, size: usize) {
    // SAFETY: this advice changes no contents.
    #[cfg(target_os = "linux")]
    unsafe {
        advise(block, size, Advice::LinuxHugepage);
    }
}

/// Returns a large block's memory at once. Freed by another thread than the one that allocated it,
/// the block would stay resident until that one next has work.
///
/// # Safety
/// Nothing reads the block again.
#[cold]
#[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
unsafe fn give_up_huge_pages(block: *mut c_void, size: usize) {
    // SAFETY: the contents are no longer needed.
    #[cfg(target_os = "linux")]
    unsafe {
        advise(block, size, Advice::LinuxNoHugepage);
        advise(block, size, Advice::LinuxDontNeed);
    }
}

/// Applies `advice` to the whole huge pages within a block.
///
/// # Safety
/// The caller owns the block, and can bear what the advice does to it.
#[cfg(target_os = "linux")]
unsafe fn advise(block: *mut c_void, size: usize, advice: Advice) {
    let skipped = block.addr().next_multiple_of(HUGE_PAGE_BYTES) - block.addr();
    let length = (size - skipped) / HUGE_PAGE_BYTES * HUGE_PAGE_BYTES;
    // SAFETY: the range is inside the block.
    let _ = unsafe { rustix::mm::madvise(block.wrapping_byte_add(skipped), length, advice) };
}

/// mimalloc keeps free pages for a second, in which several large transactions can each leave theirs.
/// `MIMALLOC_PURGE_DELAY` still overrides this.
pub(super) fn shorten_purge_delay() {
    // SAFETY: the call stores one word, which other threads only read as a delay.
    unsafe { mimalloc::mi_option_set_default(PURGE_DELAY_OPTION, PURGE_DELAY_MS) }
}

/// Gives the system the pages that have been free for the purge delay, or `at_once` all that are free.
/// By itself mimalloc does that only in the course of other work, so an idle server would keep them.
pub(super) fn return_free_pages(at_once: bool) {
    // SAFETY: any thread may call this at any time.
    unsafe { mimalloc::mi_collect(at_once) }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_option_that_is_shortened_is_the_purge_delay() {
        // No other option of mimalloc starts at 1,000. Another test may have started a server.
        // SAFETY: reading an option has no conditions.
        let delay = || unsafe { mimalloc::mi_option_get(PURGE_DELAY_OPTION) };
        assert!([1000, PURGE_DELAY_MS].contains(&delay()));
        assert_eq!(PURGE_DELAY_OPTION + 1, mimalloc::mi_option_use_numa_nodes);
        shorten_purge_delay();
        assert_eq!(delay(), PURGE_DELAY_MS);
    }

    #[test]
    fn blocks_are_aligned_as_asked_and_a_box_is_not_padded() {
        for alignment in [1, 8, 16, 32, 128, 4096] {
            for size in (1..100).chain([1000, 100_000]) {
                let layout = |size| Layout::from_size_align(size, alignment).unwrap();
                // SAFETY: each block is freed once, with the layout that it last had.
                unsafe {
                    let zeroed = Allocator.alloc_zeroed(layout(size));
                    let plain = Allocator.alloc(layout(size));
                    let grown = Allocator.realloc(plain, layout(size), size + 24);
                    assert!([zeroed, plain, grown].iter().all(|it| it.addr() % alignment == 0));
                    Allocator.dealloc(zeroed, layout(size));
                    Allocator.dealloc(grown, layout(size + 24));
                }
            }
        }
        let layout = Layout::new::<[u64; 6]>();
        // SAFETY: the blocks are never used.
        let usable = |_| unsafe { mimalloc::mi_usable_size(Allocator.alloc(layout).cast()) };
        assert_eq!((0..1000).map(usable).max(), Some(48));
    }
}
