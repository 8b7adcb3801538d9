//! A fixed table of versions by key hash. Keys share slots, so a stamp is an upper bound.

use std::sync::atomic::Ordering::SeqCst;

use super::order::{AtomicVersion, Version};

/// 256 KiB, which stays in a core's cache.
const SLOTS: usize = if cfg!(test) { 1 << 6 } else { 1 << 15 };

pub(super) struct Stamps {
    slots: Box<[AtomicVersion]>,
    /// No stamp is lower than this.
    floor: AtomicVersion,
}

impl Stamps {
    pub fn new() -> Self {
        let slots = (0..SLOTS).map(|_| AtomicVersion::default()).collect();
        Self { slots, floor: AtomicVersion::default() }
    }

    #[inline]
    pub fn get(&self, hash: u64) -> Version {
        self.slot(hash).load(SeqCst).max(self.floor.load(SeqCst))
    }

    #[inline]
    pub fn raise(&self, hash: u64, version: Version) {
        // Looking first keeps a slot that many cores raise to the same version in their caches.
        if self.slot(hash).load(SeqCst) < version {
            self.slot(hash).raise(version);
        }
    }

    pub fn raise_all(&self, version: Version) {
        self.floor.raise(version);
    }

    #[inline]
    fn slot(&self, hash: u64) -> &AtomicVersion {
        &self.slots[(hash >> 24) as usize % SLOTS]
    }
}
