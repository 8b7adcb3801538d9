//! The long transactions that are queued or running, so that an operator can see and cancel them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tinedb_stm::Control;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Registry {
    last_id: AtomicU64,
    entries: Mutex<BTreeMap<u64, Arc<LongTxn>>>,
}

/// A long transaction, from when it is queued until it ends.
pub(crate) struct LongTxn {
    pub(crate) id: u64,
    /// What it runs: the first function that it calls, or a count of its operations.
    pub(crate) procedure: String,
    since: Instant,
    control: Control,
    is_running: AtomicBool,
    /// Wakes the request while it is in the queue, where nothing polls `control`.
    cancelled: Notify,
}

/// Keeps a transaction in the registry.
pub(super) struct Registration {
    registry: Arc<Registry>,
    pub(super) txn: Arc<LongTxn>,
}

impl Registry {
    /// Oldest first.
    pub(crate) fn list(&self) -> Vec<Arc<LongTxn>> {
        self.entries.lock().values().cloned().collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.lock().is_empty()
    }

    pub(super) fn add(self: &Arc<Self>, procedure: String, control: Control) -> Registration {
        let txn = Arc::new(LongTxn {
            id: self.last_id.fetch_add(1, Ordering::Relaxed) + 1,
            procedure,
            since: Instant::now(),
            control,
            is_running: AtomicBool::new(false),
            cancelled: Notify::new(),
        });
        self.entries.lock().insert(txn.id, Arc::clone(&txn));
        Registration { registry: Arc::clone(self), txn }
    }
}

impl LongTxn {
    pub(crate) fn age(&self) -> Duration {
        self.since.elapsed()
    }

    /// The futures that it has forked so far.
    pub(crate) fn futures(&self) -> u64 {
        self.control.futures()
    }

    /// False while it waits in the queue.
    pub(crate) fn is_running(&self) -> bool {
        self.is_running.load(Ordering::Relaxed)
    }

    /// Fails it and undoes its writes, unless it is already committing.
    pub(crate) fn cancel(&self) {
        self.control.cancel();
        self.cancelled.notify_one();
    }

    pub(super) fn mark_running(&self) {
        self.is_running.store(true, Ordering::Relaxed);
    }

    pub(super) async fn cancelled(&self) {
        self.cancelled.notified().await;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.registry.entries.lock().remove(&self.txn.id);
    }
}
