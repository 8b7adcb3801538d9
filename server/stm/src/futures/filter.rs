//! A Bloom filter over a timeline's keys.
//!
//! Most reads are of keys that the transaction never wrote. The filter answers those from one word
//! and without the timeline's lock, so futures do not contend for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// With four bits set for each key, this lets through under 1% of other keys.
const KEYS_PER_WORD: usize = 4;

/// Written under the timeline's write lock. A view is made under its read lock, and so sees the bits
/// of every write that it includes.
#[derive(Clone)]
pub(super) struct Filter(Arc<[AtomicU64]>);

impl Filter {
    /// Has room for twice as many keys, so that rebuilding is rare.
    pub fn for_keys(keys: usize) -> Self {
        let words = (2 * keys / KEYS_PER_WORD).next_power_of_two().max(8);
        Self((0..words).map(|_| AtomicU64::new(0)).collect())
    }

    pub fn capacity(&self) -> usize {
        self.0.len() * KEYS_PER_WORD
    }

    pub fn add(&self, hash: u64) {
        let (word, bits) = self.locate(hash);
        word.store(word.load(Relaxed) | bits, Relaxed);
    }

    #[inline]
    pub fn may_contain(&self, hash: u64) -> bool {
        let (word, bits) = self.locate(hash);
        word.load(Relaxed) & bits == bits
    }

    #[inline]
    fn locate(&self, hash: u64) -> (&AtomicU64, u64) {
        let bit = |shift: u32| 1 << (hash >> shift & 63);
        (&self.0[hash as usize & (self.0.len() - 1)], bit(32) | bit(38) | bit(44) | bit(50))
    }
}
