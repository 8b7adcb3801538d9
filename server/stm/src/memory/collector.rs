//! The collector's entry point, and its view of what is left to collect.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Memory, Value};
use crate::sync::pin;

/// A flush frees a few hundred pieces of garbage at most, and a busy round leaves more than that.
const MOST_FLUSHES: usize = 64;
/// They leave about 10 MiB.
const MUCH_GARBAGE_WRITES: u64 = 100_000;

impl<V: Value> Memory<V> {
    /// Frees the versions and deleted keys that no snapshot can see. Returns whether anything is
    /// left for a later round.
    pub fn collect(&self) -> bool {
        let (extended, old_versions) = self.index.collect(|| self.registry.in_use());
        self.old_versions.store(old_versions, Relaxed);
        self.deadlines().settle();
        self.queue.retire_passed(&pin());
        flush_garbage();
        if self.backlogs.free_spent() {
            return true;
        }
        extended > 0
    }

    /// Whether large commits have left so much garbage that the collector should not rest. A round
    /// looks at all that the last one kept, so it is worth it only for more than that.
    pub fn has_much_garbage(&self) -> bool {
        let writes = self.backlogs.uncollected_writes() as u64;
        writes > self.old_versions().max(MUCH_GARBAGE_WRITES)
    }

    /// The old versions that the last round had to keep.
    pub fn old_versions(&self) -> u64 {
        self.old_versions.load(Relaxed)
    }
}

/// Garbage is freed two epochs on, and an idle store has nobody else to advance them. So this flushes
/// until a marker that it puts behind all other garbage is gone.
fn flush_garbage() {
    let marker = Arc::new(());
    let garbage = Arc::clone(&marker);
    pin().defer(move || drop(garbage));
    for _ in (0..MOST_FLUSHES).take_while(|_| Arc::strong_count(&marker) > 1) {
        pin().flush();
    }
}
