//! Moves the dense parts of a large heap to huge pages, which spares look-ups their misses of the TLB.
//!
//! Asking for huge pages in advance would make whole ones resident for a few bytes. This takes only
//! ranges that are resident already, so the process grows by nothing. It needs Linux 6.1.

#![allow(unsafe_code)]

use std::ops::Range;
use std::ptr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::allocator::{self, HUGE_PAGE_BYTES};

/// The C library names it only on some systems.
const MADV_COLLAPSE: libc::c_int = 25;
const PAGE_BYTES: usize = 4 << 10;
/// A smaller heap gains nothing.
const SMALLEST_HEAP_BYTES: usize = 64 << 20;
/// A pass over the heap starts once that has grown by this share of itself.
const GROWTH_DIVISOR: usize = 32;
/// How long one call may work. Moving one range takes a fraction of a millisecond, in which its
/// readers wait.
const TURN: Duration = Duration::from_millis(10);

struct Pass {
    /// What it has yet to look at, the last part first.
    rest: Vec<Range<usize>>,
    /// The least that was in use since it began.
    least_bytes: usize,
}

static PASS: Mutex<Pass> = Mutex::new(Pass { rest: Vec::new(), least_bytes: 0 });

/// The system call ignores this setting of the operator's.
static IS_ALLOWED: LazyLock<bool> = LazyLock::new(|| {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    setting.is_ok_and(|it| !it.contains("[never]")) && rustix::param::page_size() == PAGE_BYTES
});

/// Does a little of the work. To be called a few times a second.
pub(super) fn gather() {
    let used_bytes = allocator::used_bytes();
    let Some(mut pass) = PASS.try_lock() else { return };
    pass.least_bytes = pass.least_bytes.min(used_bytes);
    let has_grown = used_bytes - pass.least_bytes > used_bytes / GROWTH_DIVISOR;
    if pass.rest.is_empty() && has_grown && used_bytes >= SMALLEST_HEAP_BYTES && *IS_ALLOWED {
        let maps = std::fs::read_to_string("/proc/self/maps").unwrap_or_default();
        *pass =
            Pass { rest: maps.lines().filter_map(anonymous).collect(), least_bytes: used_bytes };
    }
    let started = Instant::now();
    while let Some(range) = pass.rest.pop() {
        if range.len() >= HUGE_PAGE_BYTES {
            collapse_if_resident(range.start);
            pass.rest.push(range.start + HUGE_PAGE_BYTES..range.end);
        }
        if started.elapsed() >= TURN {
            break;
        }
    }
}

/// For a line of `/proc/self/maps` that describes private memory with no file: its addresses, from
/// the first huge page on.
fn anonymous(line: &str) -> Option<Range<usize>> {
    let mut fields = line.split_ascii_whitespace();
    let (start, end) = fields.next()?.split_once('-')?;
    let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
    let is_anonymous = fields.next()? == "rw-p" && fields.nth(2)? == "0";
    is_anonymous.then_some(start?.checked_next_multiple_of(HUGE_PAGE_BYTES)?..end?)
}

fn collapse_if_resident(address: usize) {
    if is_resident(address) {
        // SAFETY: this advice changes no contents, and fails for a range that is no longer mapped.
        unsafe {
            libc::madvise(ptr::without_provenance_mut(address), HUGE_PAGE_BYTES, MADV_COLLAPSE)
        };
    }
}

/// Whether all of the huge page at `address` is in memory.
fn is_resident(address: usize) -> bool {
    let (start, mut pages) =
        (ptr::without_provenance_mut(address), [0; HUGE_PAGE_BYTES / PAGE_BYTES]);
    // SAFETY: the call reads none of the range, and writes one byte for each of its pages. Callers
    // have checked the size of a page.
    let is_mapped = unsafe { libc::mincore(start, HUGE_PAGE_BYTES, pages.as_mut_ptr()) } == 0;
    is_mapped && pages.iter().all(|page| page & 1 == 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_private_memory_without_a_file_is_looked_at() {
        let heap = "7f0000100000-7f0000900000 rw-p 00000000 00:00 0      [anon:mimalloc]";
        assert_eq!(anonymous(heap), Some(0x7f00_0020_0000..0x7f00_0090_0000));
        assert_eq!(anonymous(&heap.replace("rw-p", "rw-s")), None);
        assert_eq!(anonymous(&heap.replace("00:00 0 ", "fe:00 81")), None);
    }

    #[test]
    fn a_range_with_a_hole_is_not_made_resident_and_a_full_one_keeps_its_bytes() {
        if !*IS_ALLOWED {
            return;
        }
        let mut block = vec![7_u8; 3 * HUGE_PAGE_BYTES];
        let skipped = block.as_ptr().align_offset(HUGE_PAGE_BYTES);
        let (full, holed) = block[skipped..].split_at_mut(HUGE_PAGE_BYTES);
        // SAFETY: the page is in the block, and zeros are as good as sevens there.
        unsafe { libc::madvise(holed.as_mut_ptr().cast(), PAGE_BYTES, libc::MADV_DONTNEED) };

        let addresses = [full.as_ptr().addr(), holed.as_ptr().addr()];
        addresses.into_iter().for_each(collapse_if_resident);
        assert_eq!(addresses.map(is_resident), [true, false]);
        assert!(full.iter().all(|&byte| byte == 7));
    }
}
