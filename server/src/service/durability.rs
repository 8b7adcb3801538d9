//! The one wait for durability: for the log on a single server, and for a majority in a cluster.

use tinedb_cluster::Fate;
use tinedb_proto::{Reply, Result};
use tinedb_stm::Durability;

use super::{Service, cluster};

impl Service {
    /// Waits until `version` is durable or undone. Only a node of a cluster may fail to find out.
    pub(crate) async fn await_fate(&self, version: u64) -> Fate {
        match (&self.storage, self.cluster.get()) {
            (Some(storage), _) if storage.becomes_durable(version).await => Fate::Committed,
            (Some(_), _) => Fate::Lost,
            (None, Some(cluster)) => cluster.fate(version).await,
            (None, None) => Fate::Committed,
        }
    }

    pub(crate) fn is_durable(&self, version: u64) -> bool {
        self.store.durability(version) == Durability::Durable
    }

    /// Waits until a new snapshot lacks nothing that may still come of the commits up to `version`.
    pub(super) async fn await_visible(&self, version: u64) -> Result<()> {
        self.await_fate(version).await;
        if self.store.durability(version) == Durability::Pending {
            return Err(cluster::no_leader());
        }
        Ok(())
    }

    /// The number by which clients know the durable `version`: one that no restart takes back.
    pub(super) fn lasting(&self, version: u64) -> u64 {
        self.storage.as_ref().map_or(version, |storage| storage.lasting(version))
    }

    pub(super) fn with_lasting_version(&self, mut reply: Reply) -> Reply {
        let version = match &mut reply {
            Reply::Txn(txn) => &mut txn.version,
            Reply::DryRun { reply, .. } => &mut reply.version,
            Reply::Committed(commit) => &mut commit.version,
            Reply::Noted(_) => {
                let (plain, notes) = reply.into_parts();
                return self.with_lasting_version(plain).with_notes(notes);
            }
            _ => return reply,
        };
        *version = self.lasting(*version);
        reply
    }
}
