//! The long transactions that are queued or running, so that an operator can see and cancel them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Canceller;

#[derive(Default)]
pub(crate) struct LongTxns {
    last_id: AtomicU64,
    entries: Mutex<BTreeMap<u64, Arc<LongTxn>>>,
}

/// A long transaction, from when it is queued until it ends.
pub(crate) struct LongTxn {
    pub(crate) id: u64,
    /// What it runs: the first function that it calls, or a count of its operations.
    pub(crate) procedure: String,
    since: Instant,
    canceller: Canceller,
    is_running: AtomicBool,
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

    pub(super) fn is_empty(&self) -> bool {
        self.entries.lock().is_empty()
    }

    pub(crate) fn add(self: &Arc<Self>, procedure: String, canceller: Canceller) -> Listing {
        let txn = Arc::new(LongTxn {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            procedure,
            since: Instant::now(),
            canceller,
            is_running: AtomicBool::new(false),
        });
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

    /// False while it waits in the queue.
    pub(crate) fn is_running(&self) -> bool {
        self.is_running.load(Ordering::Relaxed)
    }

    /// Fails it and undoes its writes, unless it is already committing.
    pub(crate) fn cancel(&self) {
        self.canceller.cancel();
    }
}

impl Listing {
    pub(crate) fn mark_running(&self) {
        self.txn.is_running.store(true, Ordering::Relaxed);
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.list.entries.lock().remove(&self.txn.id);
    }
}
