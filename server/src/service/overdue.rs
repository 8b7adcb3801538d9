//! What a request does about keys that the sweep has yet to delete.

use std::sync::Arc;

use tinedb_proto::{Reply, Result};
use tinedb_stm::{Due, Durability};

use super::{Answer, Service};

impl Service {
    /// Deletes a key that a transaction found overdue, and with `all` every other one too. False if
    /// the log cannot store that, in which case nobody may be told that the key is gone.
    pub(super) async fn expire(&self, overdue: &Due, all: bool) -> bool {
        if self.cluster.get().is_some() {
            return Box::pin(self.expire_on_node(overdue, all)).await;
        }
        if all {
            self.expiry.catch_up().await;
        }
        match (self.expiry.delete(std::slice::from_ref(overdue)), &self.storage) {
            (Ok(version), Some(storage)) => storage.becomes_durable(version).await,
            (deleted, _) => deleted.is_ok(),
        }
    }

    /// Calls `begin` with the time, once a snapshot would hold no key that is overdue by then. An open
    /// transaction cannot be started again, so it must not meet one later.
    pub(super) fn begin_without_overdue(
        self: &Arc<Self>,
        begin: impl FnOnce(&Self, u64) -> Result<Reply> + Send + 'static,
    ) -> Answer {
        let now_ms = self.clock.now_ms();
        let is_behind = self.expiry.is_behind(now_ms);
        let last_removal = self.store.durability(self.store.last_deadline_removal());
        if !is_behind && last_removal == Durability::Durable {
            return Answer::Now(begin(self, now_ms));
        }
        let service = Arc::clone(self);
        Answer::later(async move {
            if is_behind {
                service.expiry.catch_up().await;
            }
            if let Some(storage) = &service.storage {
                storage.becomes_durable(service.store.last_deadline_removal()).await;
            }
            if let Some(cluster) = service.cluster.get() {
                cluster.fate(service.store.last_deadline_removal()).await;
            }
            begin(&service, now_ms)
        })
    }
}
