//! What the server asks of its node.

mod start;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tinedb_stm::Durability;
use tokio::time::{sleep, timeout, timeout_at};

use crate::node::Node;
use crate::peers::Traffic;
use crate::stall::PATIENCE_TIMEOUTS;
use crate::{ChangeError, Forwarded, Handler, Member, NodeId, View};
pub use start::{Recovered, is_node_folder};

/// A running node. Dropping it stops the node.
pub struct Cluster {
    node: Arc<Node>,
    durability: Box<dyn Fn(u64) -> Durability + Send + Sync>,
    is_writable: Box<dyn Fn() -> bool + Send + Sync>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

/// What became of a version that this node ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// A majority has it on disk.
    Committed,
    /// It was undone, and no node will ever apply it.
    Lost,
    /// This node cannot tell, or not in time.
    Unknown,
}

/// The state of a node at the moment of a scrape.
#[expect(missing_docs, reason = "the metrics of the same names describe them")]
pub struct Readings {
    pub applied_entries: u64,
    /// On the leader: how many entries each other member lacks, by name.
    pub lags: Vec<(String, u64)>,
    pub groups: u64,
    pub failures: u64,
    pub checkpoints: u64,
    pub is_checkpointing: bool,
    pub log_bytes: u64,
}

impl Cluster {
    /// This node's id.
    pub fn id(&self) -> NodeId {
        self.node.id
    }

    /// This node's name.
    pub fn name(&self) -> &str {
        &self.node.peers.credentials.name
    }

    /// How long a leader counts as alive after its last message.
    pub fn election_timeout(&self) -> Duration {
        self.node.election_timeout
    }

    /// How long a request waits for a majority.
    pub fn patience(&self) -> Duration {
        PATIENCE_TIMEOUTS * self.node.election_timeout
    }

    /// Names what answers forwarded requests. Until then, connections for them are closed.
    pub fn answer_with(&self, handler: Handler) {
        _ = self.node.handler.set(handler);
    }

    /// The cluster as this node sees it now.
    pub fn view(&self) -> Arc<View> {
        self.node.view()
    }

    /// Waits until the view is as wanted.
    pub async fn until(&self, mut is_wanted: impl FnMut(&View) -> bool) {
        _ = self.node.view.subscribe().wait_for(|view| is_wanted(view)).await;
    }

    /// Whether this node takes writes: it leads, its epoch has begun, and a majority answers it.
    pub fn is_leading(&self) -> bool {
        (self.is_writable)() && self.node.view.borrow().leader == Some(self.node.id)
    }

    /// Whether its pending commits have waited too long already, so that a new one would get no fate.
    pub fn is_stalled(&self) -> bool {
        self.node.progress.is_stalled.load(SeqCst)
    }

    /// Whether `version` is of the current epoch, and this node began that.
    pub fn is_in_own_epoch(&self, version: u64) -> bool {
        (1..=version).contains(&self.node.progress.own_epoch.load(SeqCst))
    }

    /// Why this node's disk takes no writes, if it does not.
    pub fn disk_failure(&self) -> Option<String> {
        self.node.health.failure()
    }

    /// Waits until this node has applied every commit that was acknowledged before the call. False
    /// if `deadline` comes first.
    pub async fn pass_barrier(&self, deadline: Instant) -> bool {
        timeout_at(deadline.into(), self.node.barrier.pass()).await.is_ok()
    }

    /// Waits for the fate of `version`, for as long as the log moves on.
    pub async fn fate(&self, version: u64) -> Fate {
        let progress = &self.node.progress;
        loop {
            let changed = progress.changed.notified();
            match (self.durability)(version) {
                Durability::Pending => {}
                _ if progress.uncertain.lock().iter().any(|range| range.contains(&version)) => {
                    return Fate::Unknown;
                }
                Durability::Durable => return Fate::Committed,
                _ => return Fate::Lost,
            }
            if self.is_stalled() || *self.node.is_closed.borrow() {
                return Fate::Unknown;
            }
            changed.await;
        }
    }

    /// Sends a request, which is not empty, to the handler of `member`.
    pub fn forward(&self, member: &Member, request: Vec<u8>) -> Forwarded {
        self.node.peers.link(member.id, Traffic::Requests, || member.peer()).send(request)
    }

    /// Removes the member `name`, if this node leads.
    pub async fn remove(&self, name: &str) -> Result<(), ChangeError> {
        self.node.remove(name).await
    }

    /// Makes the member `name` the leader, if this node leads.
    pub async fn transfer(&self, name: &str) -> Result<(), ChangeError> {
        self.node.transfer(name).await
    }

    /// Stops standing for election, and waits a while for another node to lead if this one does.
    pub async fn hand_over(&self) {
        let node = &self.node;
        node.is_leaving.store(true, SeqCst);
        let metrics = node.metrics();
        if metrics.state.is_leader() && node.successor(&metrics).is_some() {
            let has_successor = |view: &View| view.leader.is_some_and(|leader| leader != node.id);
            _ = timeout(self.patience(), self.until(has_successor)).await;
        }
        // The new leader's first entries settle the commits that are pending here.
        let deadline = Instant::now() + node.election_timeout;
        while node.progress.own_epoch.load(SeqCst) != 0
            && !self.is_leading()
            && Instant::now() < deadline
        {
            sleep(Duration::from_millis(5)).await;
        }
    }

    /// Ends if the node cannot go on, and says why.
    pub async fn failure(&self) -> String {
        self.node.failure.wait().await.clone()
    }

    /// The node's figures.
    pub fn readings(&self) -> Readings {
        let (metrics, Node { progress, health, id, .. }) = (self.node.metrics(), &*self.node);
        let others = metrics.membership_config.nodes().filter(|(other, _)| *other != id);
        let lags =
            others.filter_map(|(&id, peer)| Some((peer.name.clone(), Node::lag(&metrics, id)?)));
        Readings {
            applied_entries: progress.applied_entries.load(SeqCst),
            lags: lags.collect(),
            groups: progress.groups.load(SeqCst),
            failures: health.failures.load(SeqCst),
            checkpoints: progress.checkpoints.load(SeqCst),
            is_checkpointing: progress.is_checkpointing.load(SeqCst),
            log_bytes: progress.log_bytes.load(SeqCst),
        }
    }

    /// Stops the node, and lets go of its folder and its port.
    pub fn close(&self) {
        if let Some(thread) = self.thread.lock().take() {
            self.node.health.is_stopping.store(true, SeqCst);
            self.node.is_closed.send_replace(true);
            _ = thread.join();
            self.node.view.send_replace(Arc::default());
            self.node.peers.retain(|_| false);
            self.node.progress.changed.notify_waiters();
        }
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.close();
    }
}
