//! The clock, and the versions that running snapshots read.
//!
//! The collector must never miss a snapshot. A reader announces itself and then reads the clock; the
//! collector reads the clock and then looks for readers. With a fence in the middle of each, either
//! the collector finds the reader, or the reader's version is at least the collector's.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;

use super::order::{AtomicVersion, Version};
use crate::sync::{AtomicU64, fence};

const FREE: u64 = u64::MAX;
/// Set in a slot whose owner has yet to choose a version, which will be no older than the rest.
const CHOOSING: u64 = 1 << 63;
const FIRST_CHUNK_SLOTS: usize = 4;

type Chunk = Box<[CachePadded<AtomicU64>]>;

pub(super) struct Registry {
    /// The newest version that is ordered and can be read. Only `publish` raises it.
    clock: CachePadded<AtomicVersion>,
    /// The newest version that the log has, or `NEWEST` if there is no log. Its thread raises it.
    logged: CachePadded<AtomicVersion>,
    /// Each chunk is twice the one before. A slot is written only by the snapshot that holds it.
    chunks: [OnceLock<Chunk>; 28],
}

/// Proof that the versions visible at `version` are kept, until it is given to `release`.
pub(super) struct Lease {
    slot: usize,
    version: Version,
}

impl Lease {
    #[inline]
    pub fn version(&self) -> Version {
        self.version
    }
}

/// The versions that are read now or may be read later.
pub(super) struct InUse {
    /// In ascending order, all below `all_from`.
    exact: Vec<Version>,
    all_from: Version,
}

impl InUse {
    pub fn oldest(&self) -> Version {
        self.exact.first().copied().unwrap_or(self.all_from)
    }

    /// Whether any version from `from` up to, but not including, `to` is in use.
    pub fn any_in(&self, from: Version, to: Version) -> bool {
        let first = self.exact.partition_point(|&version| version < from);
        to > self.all_from || self.exact.get(first).is_some_and(|&version| version < to)
    }
}

impl Registry {
    pub fn new() -> Self {
        Self {
            clock: CachePadded::new(AtomicVersion::new(Version::ORIGIN)),
            logged: CachePadded::new(AtomicVersion::new(Version::NEWEST)),
            chunks: Default::default(),
        }
    }

    #[inline]
    pub fn clock(&self) -> Version {
        self.clock.load(Acquire)
    }

    /// The newest version that is both ordered and logged.
    #[inline]
    pub fn visible(&self) -> Version {
        self.clock().min(self.logged.load(Acquire))
    }

    /// Makes visibility wait for `reveal` from now on.
    pub fn hold_back(&self) {
        self.logged.store(self.clock());
    }

    /// This is the seam between a commit's being ordered and its being visible.
    pub fn reveal(&self, version: Version) {
        self.logged.raise(version);
    }

    /// Lets snapshots have `version`.
    pub fn publish(&self, version: Version) {
        self.clock.raise(version);
    }

    /// Takes a snapshot of the newest version that is ordered.
    pub fn lease(&self) -> Lease {
        self.lease_at(Self::clock)
    }

    /// Takes a snapshot of the newest version that is visible.
    pub fn lease_visible(&self) -> Lease {
        self.lease_at(Self::visible)
    }

    fn lease_at(&self, choose: impl FnOnce(&Self) -> Version) -> Lease {
        thread_local! {
            /// Each thread returns to the slot that it last had, whose cache line it still owns.
            static LAST_SLOT: Cell<usize> = const { Cell::new(0) };
        }
        let announced = CHOOSING | self.visible().0;
        let take = |&slot: &usize| {
            let slot = self.slot(slot);
            slot.load(Relaxed) == FREE
                && slot.compare_exchange(FREE, announced, SeqCst, Relaxed).is_ok()
        };
        let mut candidates = std::iter::once(LAST_SLOT.get()).chain(0..);
        let slot = candidates.find(take).expect("the candidates never end");
        LAST_SLOT.set(slot);
        fence(SeqCst);
        let version = choose(self);
        self.slot(slot).store(version.0, Release);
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
                announced if announced & CHOOSING != 0 => {
                    all_from = all_from.min(Version(announced & !CHOOSING))
                }
                version => exact.push(Version(version)),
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
