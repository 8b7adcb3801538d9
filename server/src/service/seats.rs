//! The room for waiters and live procedures, and their subscription to the feed.
//!
//! Each holds a *seat*. The engine's waiters follow the feed only while a seat is taken, so a
//! server with none pays nothing for them.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Result};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Waiters};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Service;
use super::attendance::{Absence, Attendance};
use crate::Config;
use crate::storage::{Commit, Follower, Following, Kind};

pub(super) struct Seats {
    pub(super) waiters: Row,
    pub(super) live_procedures: Row,
    /// Long runs of live procedures pass here one after another, so that they never fill the
    /// workers' queue.
    pub(super) long_live_runs: Semaphore,
    /// Ends when the server begins to stop.
    pub(super) server: Attendance,
    /// How often a change has made a waiter run again.
    pub(super) wakeups: AtomicU64,
    following: Mutex<Weak<Following>>,
}

/// The seats of one kind.
pub(super) struct Row {
    free: Arc<Semaphore>,
    length: usize,
    occupants: &'static str,
    flag: &'static str,
}

pub(super) struct Seat {
    _permit: OwnedSemaphorePermit,
    following: Arc<Following>,
}

impl Seat {
    /// The engine's waiters hear of every commit after this version, which may not be durable yet.
    pub(super) fn since(&self) -> u64 {
        self.following.since()
    }
}

impl Seats {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            waiters: Row::new(config.max_waiters, "waiting transactions", "--max-waiters"),
            live_procedures: Row::new(
                config.max_live_procedures,
                "live procedures",
                "--max-live-procedures",
            ),
            long_live_runs: Semaphore::new(config.workers),
            server: Attendance::default(),
            wakeups: AtomicU64::new(0),
            following: Mutex::default(),
        }
    }
}

impl Row {
    fn new(length: usize, occupants: &'static str, flag: &'static str) -> Self {
        let length = length.min(Semaphore::MAX_PERMITS);
        Self { free: Arc::new(Semaphore::new(length)), length, occupants, flag }
    }

    pub(super) fn taken(&self) -> usize {
        self.length - self.free.available_permits()
    }

    fn refusal(&self) -> Error {
        let Self { length, occupants, flag, .. } = self;
        let message = format!(
            "the server is at its limit of {length} {occupants}; try again later, or raise \
             `tinedb serve {flag}`"
        );
        Error::new(ErrorCode::Overloaded, message)
    }
}

impl Service {
    /// Waiters, live procedures and watches keep memory, so none is taken on while it is full.
    pub(super) fn check_room(&self) -> Result<()> {
        if !self.memory.gauge.has_room() {
            return Err(to_proto_error(&stm::Error::OutOfMemory));
        }
        Ok(())
    }

    /// From now until the seat is dropped, the engine's waiters hear of every commit.
    pub(super) fn take_seat(&self, row: &Row) -> Result<Seat> {
        self.check_room()?;
        let permit = Arc::clone(&row.free).try_acquire_owned().map_err(|_| row.refusal())?;
        let mut shared = self.seats.following.lock();
        let following = shared.upgrade().unwrap_or_else(|| {
            let following = Arc::new(self.feed.follow(Arc::new(self.store.waiters().clone())));
            *shared = Arc::downgrade(&following);
            following
        });
        Ok(Seat { _permit: permit, following })
    }

    /// Ends every wait for a change, now and from now on, so that a drain need not sit them out.
    pub(crate) fn stop_waiting(&self) {
        self.seats.server.end(Absence::Shutdown);
    }
}

impl Follower for Waiters<Packed> {
    fn committed(&self, commit: &Commit) {
        if commit.kind() != Kind::Compaction {
            Waiters::committed(self, commit);
        }
    }
}
