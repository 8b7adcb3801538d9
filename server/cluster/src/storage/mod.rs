//! openraft's two storage traits, on the files of `tinedb-log`.
//!
//! openraft stops for good at a storage error. So a write that fails is tried again until it
//! succeeds, and meanwhile [`Health`] makes the node step back.

mod log_store;
mod machine;
mod snapshot;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use log_store::{LogStore, Slot};
pub(crate) use machine::{Machine, SnapshotData};
pub(crate) use snapshot::{Head, Stored};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Whether the disk takes writes.
#[derive(Default)]
pub(crate) struct Health {
    failure: Mutex<Option<String>>,
    pub failures: AtomicU64,
    pub is_stopping: AtomicBool,
}

impl Health {
    /// Why the disk takes no writes, if it does not.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Calls `write` until it succeeds, or until the node stops.
    pub fn insist<E: Display>(&self, mut write: impl FnMut() -> Result<(), E>) -> Result<(), E> {
        let mut has_failed = false;
        while let Err(error) = write() {
            self.failures.fetch_add(1, SeqCst);
            *self.failure.lock() = Some(error.to_string());
            if !std::mem::replace(&mut has_failed, true) {
                tracing::error!(%error, "this node steps back until its disk can be written");
            }
            if self.is_stopping.load(SeqCst) {
                return Err(error);
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        if has_failed {
            *self.failure.lock() = None;
            tracing::info!("the disk can be written again");
        }
        Ok(())
    }
}
