//! Watches Raft, publishes what it sees as a [`View`], and does the chores that follow from it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::rt::WatchReceiver;
use openraft::{Instant, LogIdOptionExt, RaftMetrics};

use crate::node::Node;
use crate::types::{NodeId, Peer, Types};

const TICK: Duration = Duration::from_millis(50);

/// The cluster as one node sees it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct View {
    /// The leader, if this node has heard from it lately; on the leader, if a majority has.
    pub leader: Option<NodeId>,
    /// Raft's term.
    pub term: u64,
    /// By name.
    pub members: Vec<Member>,
    /// Whether this node's disk takes no writes, so that it follows no commits.
    pub has_failed_disk: bool,
}

/// One node of a cluster.
#[derive(Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names say it all")]
pub struct Member {
    pub id: NodeId,
    pub name: String,
    pub address: String,
    pub is_voter: bool,
}

impl Member {
    pub(crate) fn peer(&self) -> Peer {
        Peer { name: self.name.clone(), address: self.address.clone() }
    }
}

impl View {
    /// The member with this id.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    fn of(node: &Node, metrics: &RaftMetrics<Types>) -> Self {
        let membership = &metrics.membership_config;
        let members = membership.nodes().map(|(&id, peer)| Member {
            id,
            name: peer.name.clone(),
            address: peer.address.clone(),
            is_voter: membership.voter_ids().any(|voter| voter == id),
        });
        let mut members: Vec<_> = members.collect();
        members.sort_by(|left, right| left.name.cmp(&right.name));
        let is_recent = |age: Duration| age < 2 * node.election_timeout;
        let leader = if metrics.state.is_leader() {
            let is_alone = membership.voter_ids().all(|voter| voter == node.id);
            let is_followed = metrics.last_quorum_acked.is_some_and(|at| is_recent(at.elapsed()));
            (is_alone || is_followed).then_some(node.id)
        } else {
            let (heard, at) = *node.last_heard.lock();
            metrics.current_leader.filter(|&leader| leader == heard && is_recent(at.elapsed()))
        };
        let has_failed_disk = node.health.failure().is_some();
        Self { leader, term: metrics.current_term, members, has_failed_disk }
    }
}

pub(crate) async fn run(node: Arc<Node>) {
    let mut changes = node.raft.server_metrics();
    let mut snapshot_entries = node.progress.snapshot_entries.load(SeqCst);
    loop {
        let metrics = node.metrics();
        if let Err(error) = &metrics.running_state {
            node.view.send_replace(Arc::default());
            return node.fail(format!("this node cannot go on: {error}"));
        }
        publish(&node, View::of(&node, &metrics));

        let is_unfit = node.is_leaving.load(SeqCst) || node.health.failure().is_some();
        node.raft.runtime_config().elect(!is_unfit);
        if metrics.state.is_leader() {
            match node.successor(&metrics) {
                Some(successor) if is_unfit => node.start_transfer(successor).await,
                _ => node.tend_members(&metrics),
            }
        }

        let known = metrics.snapshot.next_index();
        if known < node.progress.snapshot_entries.load(SeqCst) {
            _ = node.raft.trigger().snapshot().await;
        }
        if snapshot_entries < known {
            // The entries since the snapshot before stay, for a follower that is not far behind.
            if let Some(last) = std::mem::replace(&mut snapshot_entries, known).checked_sub(1) {
                _ = node.raft.trigger().purge_log(last).await;
            }
        }
        _ = tokio::time::timeout(TICK, changes.changed()).await;
    }
}

fn publish(node: &Node, view: View) {
    let old = node.view();
    if *old == view {
        return;
    }
    let named_leader = |view: &View| view.leader.filter(|&leader| view.member(leader).is_some());
    if named_leader(&old) != named_leader(&view) {
        match view.leader.and_then(|leader| view.member(leader)) {
            Some(leader) => tracing::info!("the node {} leads in term {}", leader.name, view.term),
            None if view.leader.is_none() => tracing::warn!("this node knows of no leader"),
            None => {}
        }
    }
    if old.members != view.members {
        node.peers.retain(|id| view.member(id).is_some());
        if old.member(node.id).is_some() && view.member(node.id).is_none() {
            tracing::warn!(
                "this node was removed from its cluster; stop it, and delete its folder"
            );
        }
    }
    node.view.send_replace(Arc::new(view));
}
