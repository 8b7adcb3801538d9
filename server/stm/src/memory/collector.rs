//! The collector's entry point, and its view of what is left to collect.

use std::sync::atomic::Ordering::Relaxed;

use super::{Memory, Value};
use crate::sync::pin;

impl<V: Value> Memory<V> {
    /// Frees the versions and deleted keys that no snapshot can see. Returns whether any box is
    /// still extended.
    pub fn collect(&self) -> bool {
        let (extended, old_versions) = self.index.collect(|| self.registry.in_use());
        self.old_versions.store(old_versions, Relaxed);
        self.queue.retire_passed(&pin());
        // Garbage is freed two epochs on, and an idle store has nobody else to advance them. A
        // flush also frees only so much, and a busy round leaves more than one can.
        for _ in 0..4 {
            pin().flush();
        }
        extended > 0
    }

    /// The old versions that the last round had to keep.
    pub fn old_versions(&self) -> u64 {
        self.old_versions.load(Relaxed)
    }
}
