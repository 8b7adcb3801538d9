//! What the threads of the log and the checkpoint share with requests.

use std::fmt::Display;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Status {
    changed: Notify,
    is_pausing: AtomicBool,
    is_stopping: AtomicBool,
    last_failure: Mutex<String>,
    failures: AtomicU64,
    groups: AtomicU64,
    /// The last version of the newest large group that the log has begun to append.
    pub(super) large_group: AtomicU64,
    /// The last version in the log. It rises before a commit becomes visible.
    pub(super) logged_version: AtomicU64,
    pub(super) checkpoints: AtomicU64,
    pub(super) is_checkpointing: AtomicBool,
    pub(super) log_bytes: AtomicU64,
}

/// The state of the storage at the moment of a scrape.
#[derive(Default)]
pub(crate) struct Readings {
    pub(crate) groups: u64,
    pub(crate) failures: u64,
    pub(crate) checkpoints: u64,
    pub(crate) is_checkpointing: bool,
    /// What a restart would have to replay.
    pub(crate) log_bytes: u64,
}

impl Status {
    /// `holds` is asked again after each [`Status::announce`].
    pub(super) async fn wait_until(&self, holds: impl Fn() -> bool) {
        loop {
            // Made first, so that it catches an announcement that comes after the test.
            let changed = self.changed.notified();
            if holds() {
                return;
            }
            changed.await;
        }
    }

    pub(super) fn announce(&self) {
        self.changed.notify_waiters();
    }

    pub(super) fn count_group(&self) {
        self.groups.fetch_add(1, SeqCst);
    }

    pub(super) fn count_failure(&self) {
        self.failures.fetch_add(1, SeqCst);
    }

    /// Says why writes are refused.
    pub(super) fn set_failure(&self, cause: impl Display) {
        *self.last_failure.lock() = cause.to_string();
    }

    pub(super) fn last_failure(&self) -> String {
        self.last_failure.lock().clone()
    }

    pub(super) fn set_pausing(&self, is_pausing: bool) {
        self.is_pausing.store(is_pausing, SeqCst);
    }

    pub(super) fn is_pausing(&self) -> bool {
        self.is_pausing.load(SeqCst)
    }

    pub(super) fn ask_to_stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    pub(super) fn readings(&self) -> Readings {
        Readings {
            groups: self.groups.load(SeqCst),
            failures: self.failures.load(SeqCst),
            checkpoints: self.checkpoints.load(SeqCst),
            is_checkpointing: self.is_checkpointing.load(SeqCst),
            log_bytes: self.log_bytes.load(SeqCst),
        }
    }
}
