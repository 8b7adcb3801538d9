//! What a request does about keys that the sweep has yet to delete.

use std::sync::Arc;
use std::time::Instant;

use tinedb_cluster::Fate;
use tinedb_proto::{Reply, Result};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Due};

use super::{Answer, Service};

impl Service {
    /// Deletes a key that a transaction found overdue, and with `all` every other one too. False if
    /// that does not become durable, in which case nobody may be told that the key is gone.
    pub(super) async fn expire(&self, overdue: &Due, all: bool) -> bool {
        if self.cluster.get().is_some_and(|cluster| !cluster.is_leading()) {
            return self.sees_expiry(overdue, all).await;
        }
        if all {
            self.expiry.catch_up().await;
        }
        let Ok(version) = self.expiry.delete(std::slice::from_ref(overdue)) else { return false };
        self.await_fate(version).await == Fate::Committed
    }

    /// Waits until a snapshot would hold no key that is overdue at `now_ms`.
    pub(super) async fn await_sweep(&self, now_ms: u64) -> Result<()> {
        if self.expiry.is_behind(now_ms) {
            self.expiry.catch_up().await;
        }
        self.await_visible(self.store.last_deadline_removal()).await
    }

    /// Calls `begin` with the time, once a snapshot would hold no key that is overdue by then. An open
    /// transaction cannot be started again, so it must not meet one later.
    pub(super) fn begin_without_overdue(
        self: &Arc<Self>,
        deadline: Instant,
        begin: impl FnOnce(&Self, u64) -> Result<Reply> + Send + 'static,
    ) -> Answer {
        let now_ms = self.clock.now_ms();
        let is_behind = self.expiry.is_behind(now_ms);
        let last_removal = self.store.last_deadline_removal();
        if !is_behind && self.is_durable(last_removal) {
            return Answer::Now(begin(self, now_ms));
        }
        let service = Arc::clone(self);
        Answer::later(async move {
            in_time(deadline, service.await_sweep(now_ms)).await??;
            begin(&service, now_ms)
        })
    }
}

/// Ends `wait` at a transaction's time limit.
pub(super) async fn in_time<T>(deadline: Instant, wait: impl Future<Output = T>) -> Result<T> {
    let ended = tokio::time::timeout_at(deadline.into(), wait).await;
    ended.map_err(|_| to_proto_error(&stm::Error::Timeout))
}
