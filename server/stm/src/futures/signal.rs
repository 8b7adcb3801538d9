//! Waking the threads that wait for something to happen in a transaction.
//!
//! A waiter notes the count, tests its condition, and sleeps only if the count is still the same.
//! Whoever changes a condition raises the count afterwards, so no wake-up is lost.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use crate::sync::{AtomicU64, AtomicUsize, Condvar, Mutex, fence};

/// About 20 µs, which is what it costs to put a thread to sleep and wake it.
const SPINS: usize = if cfg!(test) { 0 } else { 400 };

#[derive(Default)]
pub(crate) struct Signal {
    count: AtomicU64,
    /// While this is zero, `notify` takes no lock.
    sleepers: AtomicUsize,
    lock: Mutex<()>,
    changed: Condvar,
}

impl Signal {
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub fn notify(&self) {
        self.count.fetch_add(1, SeqCst);
        fence(SeqCst);
        if self.sleepers.load(Relaxed) > 0 {
            let _lock = self.lock.lock();
            self.changed.notify_all();
        }
    }

    /// Spins for a moment, and returns whether the count moved on from `seen`.
    pub fn spin(&self, seen: u64) -> bool {
        std::iter::repeat_n((), SPINS).any(|()| {
            std::hint::spin_loop();
            self.count() != seen
        })
    }

    /// Returns when the count moves on from `seen`, or after `timeout`.
    pub fn wait(&self, seen: u64, timeout: Duration) {
        if self.spin(seen) {
            return;
        }
        let mut lock = self.lock.lock();
        self.sleepers.fetch_add(1, Relaxed);
        fence(SeqCst);
        if self.count() == seen {
            self.changed.wait_for(&mut lock, timeout);
        }
        self.sleepers.fetch_sub(1, Relaxed);
    }
}
