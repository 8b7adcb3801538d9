//! The log's thread: it appends each group of commits, and then lets it be seen.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use tinedb_log::Log;
use tinedb_packed::Packed;
use tinedb_stm::{Entry, Journal, Store};

use super::checkpoints::Checkpoints;
use super::feed::Feed;
use super::rounds::{self, Rounds};
use super::status::Status;
use crate::{Config, Fsync};

const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// After a failure, writes are refused for this long before one tries the disk again.
const PAUSE: Duration = Duration::from_millis(50);
/// After a group, the longest that a commit goes unnoticed if no request asks for it.
const DOZE: Duration = Duration::from_millis(5);
/// Appending more writes than this takes much longer than a sync.
const LARGE_GROUP_WRITES: usize = 16_384;

pub(super) struct Writer {
    intake: Intake,
    /// Declared before the log, so that the folder is left alone by the time that it is unlocked.
    checkpoints: Checkpoints,
    rounds: Rounds,
    log: Log,
    fsync: Fsync,
    next_sync: Instant,
    /// Whether the last append failed. An outage is logged once, not for each write.
    is_failing: bool,
}

/// However the thread ends, no request is left waiting for it.
struct Intake {
    journal: Journal<Packed>,
    status: Arc<Status>,
}

impl Drop for Intake {
    fn drop(&mut self) {
        self.status.set_failure("the log is closed");
        self.status.set_pausing(false);
        self.journal.reject();
        self.status.announce();
    }
}

impl Writer {
    pub(super) fn new(
        store: &Store<Packed>,
        journal: Journal<Packed>,
        log: Log,
        status: &Arc<Status>,
        config: &Config,
    ) -> Self {
        Self {
            intake: Intake { journal, status: Arc::clone(status) },
            checkpoints: Checkpoints::new(store, status, &log, config.checkpoint_after_bytes),
            rounds: Rounds::new(),
            log,
            fsync: config.fsync,
            next_sync: Instant::now(),
            is_failing: false,
        }
    }

    pub(super) fn run(mut self, feed: &Feed) {
        while !self.intake.status.is_stopping() {
            self.checkpoints.tend(&mut self.log);
            let entries = self.intake.journal.take(self.idle_time().min(self.rounds.idle_time()));
            if let Err(error) = self.append(&entries) {
                self.undo(&error);
            }
            feed.deliver();
            let Intake { journal, status } = &self.intake;
            self.rounds.make_if_due(&mut self.log, status, journal.visible_version());
            self.sync_if_due();
            if !entries.is_empty() {
                drop(entries);
                self.intake.journal.doze(DOZE);
            }
        }
        let Intake { journal, status } = &self.intake;
        rounds::record_version(&mut self.log, status, journal.visible_version());
        let Self { intake, checkpoints, log, .. } = self;
        drop((intake, checkpoints));
        if let Err(error) = log.close() {
            tracing::error!(%error, "the log could not be closed");
        }
    }

    fn idle_time(&self) -> Duration {
        if self.needs_sync() {
            self.next_sync.saturating_duration_since(Instant::now())
        } else {
            self.checkpoints.idle_time()
        }
    }

    fn append(&mut self, entries: &[Entry<Packed>]) -> tinedb_log::Result<()> {
        let Some(last) = entries.last() else { return Ok(()) };
        let commits = entries.iter().filter(|entry| entry.writes().next().is_some());
        if commits.clone().next().is_some() {
            if commits.clone().flat_map(Entry::writes).nth(LARGE_GROUP_WRITES).is_some() {
                self.intake.status.large_group.store(last.version(), SeqCst);
            }
            self.log.append_packed(commits.map(|entry| (entry.version(), entry.writes())))?;
            self.intake.status.count_group();
            if std::mem::take(&mut self.is_failing) {
                tracing::info!("the log can be written again");
            }
        }
        rounds::record_version(&mut self.log, &self.intake.status, last.version());
        self.intake.journal.accept(last.version());
        self.intake.status.announce();
        Ok(())
    }

    /// Takes back every commit that the log does not have, and refuses new ones for a moment.
    fn undo(&mut self, error: &tinedb_log::Error) {
        let Intake { journal, status } = &mut self.intake;
        if !std::mem::replace(&mut self.is_failing, true) {
            tracing::error!(%error, "writes are refused until the log can be written");
        }
        status.count_failure();
        status.set_failure(error);
        status.set_pausing(true);
        journal.reject();
        status.announce();

        // A commit that is refused late has taken a version, which a reader may be waiting for.
        let started = Instant::now();
        while let Some(left) = PAUSE.checked_sub(started.elapsed()) {
            if let Some(last) = journal.take(left).last() {
                journal.accept(last.version());
                status.announce();
            }
        }
        journal.resume();
        status.set_pausing(false);
        status.announce();
    }

    /// In any mode, a sync also removes a group that failed and could not be taken back at once.
    fn needs_sync(&self) -> bool {
        !self.log.is_synced() && (self.fsync != Fsync::Never || self.is_failing)
    }

    fn sync_if_due(&mut self) {
        if self.needs_sync() && Instant::now() >= self.next_sync {
            self.next_sync = Instant::now() + SYNC_PERIOD;
            if let Err(error) = self.log.sync() {
                self.intake.status.count_failure();
                tracing::error!(%error, "the log could not be synced");
            }
        }
    }
}
