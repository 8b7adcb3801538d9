//! The state that a node's tasks share.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use openraft::SnapshotPolicy;
use openraft::rt::WatchReceiver;
use parking_lot::Mutex;
use tinedb_log::raft::Snapshots;
use tokio::runtime::Handle;
use tokio::sync::{Notify, SetOnce, watch};

use crate::barrier::Barrier;
use crate::founding::Identity;
use crate::peers::{Handler, Peers};
use crate::replica::{Observer, Progress, Replica};
use crate::steward::View;
use crate::storage::Health;
use crate::types::{NodeId, Raft, Types};

pub(crate) struct Node {
    pub id: NodeId,
    pub raft: Raft,
    pub replica: Replica,
    pub observer: Arc<dyn Observer>,
    pub progress: Arc<Progress>,
    pub health: Arc<Health>,
    /// Taken when the node stops, to let go of the folder.
    pub snapshots: Mutex<Option<Snapshots>>,
    pub peers: Arc<Peers>,
    pub identity: Mutex<Identity>,
    pub barrier: Barrier,
    pub election_timeout: Duration,
    /// Written by the steward.
    pub view: watch::Sender<Arc<View>>,
    /// The node that last sent entries or a heartbeat, and when.
    pub last_heard: Mutex<(NodeId, Instant)>,
    /// Held for the length of a change of membership.
    pub changing_members: tokio::sync::Mutex<()>,
    /// Notified when a cluster calls a member that had this node's name and another folder.
    pub called_as_old_self: Notify,
    /// The server's runtime, and what answers forwarded requests on it.
    pub server: Handle,
    pub handler: OnceLock<Handler>,
    /// Set when the server is about to stop.
    pub is_leaving: AtomicBool,
    pub is_closed: watch::Sender<bool>,
    /// Why the node cannot go on.
    pub failure: SetOnce<String>,
}

impl Node {
    pub fn metrics(&self) -> openraft::RaftMetrics<Types> {
        self.raft.metrics().borrow_watched().clone()
    }

    pub fn view(&self) -> Arc<View> {
        Arc::clone(&self.view.borrow())
    }

    pub fn heard_from(&self, node: NodeId) {
        *self.last_heard.lock() = (node, Instant::now());
    }

    pub fn fail(&self, cause: impl ToString) {
        _ = self.failure.set(cause.to_string());
    }
}

/// A follower stands for election after the leader's lease, which is `election_timeout`, and then
/// a random time of 0.6 to 1 times that again.
pub(crate) fn raft_config(
    election_timeout: Duration,
) -> Result<openraft::Config, openraft::ConfigError> {
    let timeout_ms = election_timeout.as_millis() as u64;
    let config = openraft::Config {
        heartbeat_interval: timeout_ms * 3 / 10,
        election_timeout_min: timeout_ms * 6 / 10,
        election_timeout_max: timeout_ms,
        enable_pre_vote: Some(true),
        // A leader that restarts is elected again, so each run of it has a term of its own.
        enable_leader_restore: Some(false),
        backoff: "20ms 40ms ...250ms".into(),
        max_payload_entries: 4096,
        // The replica decides when to write a snapshot, and the steward what to purge.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        ..Default::default()
    };
    config.validate()
}
