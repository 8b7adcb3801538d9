//! What the log's thread checks about once a second, whether or not anything commits.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tinedb_log::Log;

use super::status::Status;

const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Rounds {
    next: Instant,
    /// Whether the last check failed. An outage is logged once, and counted for as long as it lasts.
    is_displaced: bool,
}

impl Rounds {
    pub(super) fn new() -> Self {
        Self { next: Instant::now() + PERIOD, is_displaced: false }
    }

    pub(super) fn idle_time(&self) -> Duration {
        self.next.saturating_duration_since(Instant::now())
    }

    /// Raises the alert for a folder that was changed under an idle server.
    pub(super) fn make_if_due(&mut self, log: &mut Log, status: &Status, visible_version: u64) {
        if Instant::now() < self.next {
            return;
        }
        self.next = Instant::now() + PERIOD;
        let found = log.verify();
        if let Err(error) = &found {
            status.count_failure();
            if !self.is_displaced {
                tracing::error!(%error, "writes are refused");
            }
        }
        self.is_displaced = found.is_err();
        record_version(log, status, visible_version);
    }
}

/// Recovering, undoing and refusing take versions that belong to no commit. A commit of nothing makes
/// the next start begin no lower than `version`. If the disk cannot take it, the next round tries.
pub(super) fn record_version(log: &mut Log, status: &Status, version: u64) {
    if log.version() < version
        && let Err(error) = log.append([(version, [])])
    {
        tracing::debug!(%error, "the version could not be recorded");
    }
    status.logged_version.store(log.version(), SeqCst);
}
