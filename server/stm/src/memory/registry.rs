//! The clock, and the versions that running snapshots read.
//!
//! The collector must never miss a snapshot. A reader announces itself and then reads the clock; the
//! collector reads the clock and then looks for readers. With a fence in the middle of each, either
//! the collector finds the reader, or the reader's version is at least the collector's.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

use crate::sync::{AtomicU64, fence};

const FREE: u64 = u64::MAX;
/// Set in a slot whose owner has yet to choose a version, which will be no older than the rest.
const CHOOSING: u64 = 1 << 63;
const FIRST_CHUNK_SLOTS: usize = 4;

type Chunk = Box<[CachePadded<AtomicU64>]>;

pub(super) struct Registry {
    /// The newest version that is wholly written back. Only `publish` raises it.
    clock: CachePadded<AtomicU64>,
    /// The newest version that the log has, or `u64::MAX` if there is no log. Its thread raises it.
    logged: CachePadded<AtomicU64>,
    /// Each chunk is twice the one before. A slot is written only by the snapshot that holds it.
    chunks: [OnceLock<Chunk>; 28],
}

/// Proof that the versions visible at `version` are kept, until it is given to `release`.
pub(super) struct Lease {
    slot: usize,
    version: u64,
}

impl Lease {
    #[inline]
    pub fn version(&self) -> u64 {
        self.version
    }
}

/// The versions that are read now or may be read later.
pub(super) struct InUse {
    /// In ascending order, all below `all_from`.
    exact: Vec<u64>,
    all_from: u64,
}

impl InUse {
    pub fn oldest(&self) -> u64 {
        self.exact.first().copied().unwrap_or(self.all_from)
    }

    /// Whether any version from `from` up to, but not including, `to` is in use.
    pub fn any_in(&self, from: u64, to: u64) -> bool {
        let first = self.exact.partition_point(|&version| version < from);
        to > self.all_from || self.exact.get(first).is_some_and(|&version| version < to)
    }
}

impl Registry {
    pub fn new() -> Self {
        Self {
            clock: CachePadded::new(AtomicU64::new(0)),
            logged: CachePadded::new(AtomicU64::new(u64::MAX)),
            chunks: Default::default(),
        }
    }

    #[inline]
    pub fn clock(&self) -> u64 {
        self.clock.load(Acquire)
    }

    /// The newest version that is both written back and logged.
    #[inline]
    pub fn visible(&self) -> u64 {
        self.clock().min(self.logged.load(Acquire))
    }

    /// Makes visibility wait for `reveal` from now on.
    pub fn hold_back(&self) {
        self.logged.store(self.clock(), SeqCst);
    }

    /// This is the seam between a commit's being ordered and its being visible.
    pub fn reveal(&self, version: u64) {
        self.logged.fetch_max(version, SeqCst);
    }

    /// Declares `version` written back.
    pub fn publish(&self, version: u64) {
        self.clock.fetch_max(version, SeqCst);
    }

    /// Takes a snapshot of the newest version that is ordered.
    pub fn lease(&self) -> Lease {
        self.lease_at(Self::clock)
    }

    /// Takes a snapshot of the newest version that is visible.
    pub fn lease_visible(&self) -> Lease {
        self.lease_at(Self::visible)
    }

    fn lease_at(&self, choose: impl FnOnce(&Self) -> u64) -> Lease {
        thread_local! {
            /// Each thread returns to the slot that it last had, whose cache line it still owns.
            static LAST_SLOT: Cell<usize> = const { Cell::new(0) };
        }
        let claim = CHOOSING | self.visible();
        let take = |&slot: &usize| {
            let slot = self.slot(slot);
            slot.load(Relaxed) == FREE
                && slot.compare_exchange(FREE, claim, SeqCst, Relaxed).is_ok()
        };
        let mut candidates = std::iter::once(LAST_SLOT.get()).chain(0..);
        let slot = candidates.find(take).expect("the candidates never end");
        LAST_SLOT.set(slot);
        fence(SeqCst);
        let version = choose(self);
        self.slot(slot).store(version, Release);
        Lease { slot, version }
    }

    /// Ends a lease. Its holder reads nothing afterwards.
    pub fn release(&self, lease: &Lease) {
        self.slot(lease.slot).store(FREE, Release);
    }

    pub fn in_use(&self) -> InUse {
        let mut all_from = self.visible();
        fence(SeqCst);
        let mut exact = Vec::new();
        for slot in self.chunks.iter().filter_map(OnceLock::get).flatten() {
            match slot.load(Acquire) {
                FREE => {}
                claim if claim & CHOOSING != 0 => all_from = all_from.min(claim & !CHOOSING),
                version => exact.push(version),
            }
        }
        exact.retain(|&version| version < all_from);
        exact.sort_unstable();
        InUse { exact, all_from }
    }

    #[inline]
    fn slot(&self, slot: usize) -> &AtomicU64 {
        let chunk = (slot / FIRST_CHUNK_SLOTS + 1).ilog2() as usize;
        let len = FIRST_CHUNK_SLOTS << chunk;
        let slots = self.chunks[chunk]
            .get_or_init(|| (0..len).map(|_| CachePadded::new(AtomicU64::new(FREE))).collect());
        &slots[slot + FIRST_CHUNK_SLOTS - len]
    }
}
