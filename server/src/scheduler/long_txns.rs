//! The long transactions that are queued or running, and those that wait for a change, so that an
//! operator can see and cancel them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Canceller;

#[derive(Default)]
pub(crate) struct LongTxns {
    last_id: AtomicU64,
    entries: Mutex<BTreeMap<u64, Arc<LongTxn>>>,
    /// How many of the entries are not waiting for a change.
    busy: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Queued,
    Running,
    Waiting,
}

impl Progress {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Queued => "queued",
            Self::Running => "running",
            Self::Waiting => "waiting",
        }
    }
}

/// A long transaction, from when it is queued until it ends.
pub(crate) struct LongTxn {
    pub(crate) id: u64,
    /// What it runs: the first function that it calls, or a count of its operations.
    pub(crate) procedure: String,
    since: Instant,
    canceller: Canceller,
    progress: Mutex<Progress>,
}

/// Keeps a transaction listed.
pub(crate) struct Listing {
    list: Arc<LongTxns>,
    txn: Arc<LongTxn>,
}

impl LongTxns {
    /// Oldest first.
    pub(crate) fn list(&self) -> Vec<Arc<LongTxn>> {
        self.entries.lock().values().cloned().collect()
    }

    pub(crate) fn has_any_busy(&self) -> bool {
        self.busy.load(Ordering::Relaxed) > 0
    }

    pub(crate) fn add(self: &Arc<Self>, procedure: String, canceller: Canceller) -> Listing {
        let txn = Arc::new(LongTxn {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            procedure,
            since: Instant::now(),
            canceller,
            progress: Mutex::new(Progress::Queued),
        });
        self.busy.fetch_add(1, Ordering::Relaxed);
        self.entries.lock().insert(txn.id, Arc::clone(&txn));
        Listing { list: Arc::clone(self), txn }
    }
}

impl LongTxn {
    pub(crate) fn age(&self) -> Duration {
        self.since.elapsed()
    }

    /// The futures that it has forked so far.
    pub(crate) fn futures(&self) -> u64 {
        self.canceller.control().futures()
    }

    pub(crate) fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// Fails it and undoes its writes, unless it is already committing.
    pub(crate) fn cancel(&self) {
        self.canceller.cancel();
    }
}

impl Listing {
    pub(crate) fn mark(&self, progress: Progress) {
        let before = std::mem::replace(&mut *self.txn.progress.lock(), progress);
        match (before == Progress::Waiting, progress == Progress::Waiting) {
            (true, false) => _ = self.list.busy.fetch_add(1, Ordering::Relaxed),
            (false, true) => _ = self.list.busy.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        if self.txn.progress() != Progress::Waiting {
            self.list.busy.fetch_sub(1, Ordering::Relaxed);
        }
        self.list.entries.lock().remove(&self.txn.id);
    }
}
