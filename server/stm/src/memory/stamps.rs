//! A fixed table of versions by key hash. Keys share slots, so a stamp is an upper bound.

use std::sync::atomic::Ordering::SeqCst;

use crate::sync::AtomicU64;

/// 256 KiB, which stays in a core's cache.
const SLOTS: usize = if cfg!(test) { 1 << 6 } else { 1 << 15 };

pub(super) struct Stamps(Box<[AtomicU64]>);

impl Stamps {
    pub fn new() -> Self {
        Self((0..SLOTS).map(|_| AtomicU64::new(0)).collect())
    }

    #[inline]
    pub fn get(&self, hash: u64) -> u64 {
        self.slot(hash).load(SeqCst)
    }

    #[inline]
    pub fn raise(&self, hash: u64, version: u64) {
        // Looking first keeps a slot that many cores raise to the same version in their caches.
        if self.get(hash) < version {
            self.slot(hash).fetch_max(version, SeqCst);
        }
    }

    #[inline]
    fn slot(&self, hash: u64) -> &AtomicU64 {
        &self.0[(hash >> 24) as usize % SLOTS]
    }
}
