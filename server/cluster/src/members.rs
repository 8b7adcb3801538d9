//! Changes of membership and of the leader. Each is made by the leader.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::{ChangeMembers, Instant, LogIdOptionExt, RaftMetrics};
use tokio::time::timeout;

use crate::node::Node;
use crate::peers::Joined;
use crate::types::{NodeId, Peer, Types};

/// A node that lacks at most this many entries has caught up.
const NEAR_ENTRIES: u64 = 16;

/// Why a change was not confirmed.
#[derive(Debug)]
pub enum ChangeError {
    /// Nothing was changed, and the leader is to be asked.
    NotLeader,
    /// No member has the name.
    NoSuchNode,
    /// Nothing was changed, for this reason.
    Refused(String),
    /// The change may still take effect.
    Unconfirmed,
}

impl Node {
    fn change_time(&self) -> Duration {
        10 * self.election_timeout
    }

    fn is_reachable(&self, metrics: &RaftMetrics<Types>, id: NodeId) -> bool {
        let heard = metrics.heartbeat.as_ref().and_then(|all| all.get(&id).copied().flatten());
        id == self.id || heard.is_some_and(|at| at.elapsed() < 2 * self.election_timeout)
    }

    /// How many entries the member `id` lacks, as far as the leader knows.
    pub fn lag(metrics: &RaftMetrics<Types>, id: NodeId) -> Option<u64> {
        let matched = metrics.replication.as_ref()?.get(&id)?.next_index();
        Some(metrics.last_log_index.map_or(0, |last| last + 1).saturating_sub(matched))
    }

    fn has_caught_up(&self, metrics: &RaftMetrics<Types>, id: NodeId) -> bool {
        let has_any =
            metrics.replication.as_ref().is_some_and(|all| matches!(all.get(&id), Some(Some(_))));
        has_any
            && self.is_reachable(metrics, id)
            && Self::lag(metrics, id).is_some_and(|lag| lag <= NEAR_ENTRIES)
    }

    /// The voter that is best placed to lead next.
    pub fn successor(&self, metrics: &RaftMetrics<Types>) -> Option<NodeId> {
        let others = metrics.membership_config.voter_ids().filter(|&id| id != self.id);
        // Of two that are equally far, the one that has just died has not been heard from since.
        let heard = |id| metrics.heartbeat.as_ref()?.get(&id).copied()?.map(|at| *at);
        let fit = others.filter(|&id| self.has_caught_up(metrics, id));
        fit.min_by_key(|&id| (Self::lag(metrics, id), std::cmp::Reverse(heard(id))))
    }

    /// Gives `successor` a moment to win.
    pub async fn start_transfer(&self, successor: NodeId) {
        _ = self.raft.trigger().transfer_leader(successor).await;
        let waiting = self.raft.wait(Some(self.election_timeout));
        _ = waiting.metrics(|now| !now.state.is_leader(), "another leader").await;
    }

    /// Makes a voter of a learner that has caught up, and finishes a change that the last leader began.
    pub fn tend_members(self: &Arc<Self>, metrics: &RaftMetrics<Types>) {
        let membership = metrics.membership_config.membership();
        let voters = if membership.get_joint_config().len() > 1 {
            BTreeSet::new()
        } else if let Some(id) =
            membership.learner_ids().find(|&id| self.has_caught_up(metrics, id))
        {
            BTreeSet::from([id])
        } else {
            return;
        };
        let node = Arc::clone(self);
        tokio::spawn(async move {
            if let Ok(_turn) = node.changing_members.try_lock() {
                _ = node.change(ChangeMembers::AddVoterIds(voters)).await;
            }
        });
    }

    async fn change(&self, change: ChangeMembers<NodeId, Peer>) -> Result<(), ChangeError> {
        match timeout(self.change_time(), self.raft.change_membership(change, false)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(ChangeError::Unconfirmed),
        }
    }

    /// Adds the node `id` as a learner. Asking again is harmless.
    pub async fn admit(&self, id: NodeId, peer: Peer) -> Result<Joined, String> {
        let (view, cluster) = (self.view(), self.peers.credentials.cluster.get().copied());
        let leader = view.leader.and_then(|leader| view.member(leader));
        let (leader, cluster) = leader.zip(cluster).ok_or("that node knows of no leader")?;
        if leader.id != self.id {
            return Ok(Joined::AskLeader { address: leader.address.clone() });
        }
        let _turn = self.changing_members.lock().await;
        self.confirm_lead().await?;
        let members = self.metrics().membership_config;
        if members.nodes().any(|(&other, known)| other != id && known.name == peer.name) {
            return Ok(Joined::NameTaken);
        }
        let added = self.change(ChangeMembers::AddNodes([(id, peer)].into())).await;
        added.map(|()| Joined::Member { cluster }).map_err(|_| "no majority took the change".into())
    }

    /// The member called `name`, once a majority has confirmed that this node leads.
    async fn find_as_leader(
        &self,
        name: &str,
    ) -> Result<(NodeId, RaftMetrics<Types>), ChangeError> {
        self.confirm_lead().await.map_err(|_| ChangeError::NotLeader)?;
        let metrics = self.metrics();
        let found = metrics.membership_config.nodes().find(|(_, peer)| peer.name == name);
        let id = *found.ok_or(ChangeError::NoSuchNode)?.0;
        Ok((id, metrics))
    }

    pub async fn remove(&self, name: &str) -> Result<(), ChangeError> {
        let _turn = self.changing_members.lock().await;
        let (id, metrics) = self.find_as_leader(name).await?;
        let (voters, ids) = (metrics.membership_config.voter_ids(), BTreeSet::from([id]));
        let (removed, left): (Vec<_>, Vec<_>) = voters.partition(|&voter| voter == id);
        if removed.is_empty() {
            return self.change(ChangeMembers::RemoveNodes(ids)).await;
        }
        let reachable = left.iter().filter(|&&voter| self.is_reachable(&metrics, voter)).count();
        if 2 * reachable <= left.len() {
            return Err(ChangeError::Refused(format!(
                "without {name}, {reachable} of {} voters would be reachable, which is no majority; \
                 add a node, or remove one that is down",
                left.len()
            )));
        }
        if id != self.id {
            return self.change(ChangeMembers::RemoveVoters(ids)).await;
        }
        if let Some(successor) = self.successor(&metrics) {
            self.start_transfer(successor).await;
        }
        Err(ChangeError::NotLeader)
    }

    pub async fn transfer(&self, name: &str) -> Result<(), ChangeError> {
        let (id, metrics) = self.find_as_leader(name).await?;
        if id == self.id {
            return Ok(());
        }
        let is_voter = metrics.membership_config.voter_ids().any(|voter| voter == id);
        if !is_voter || !self.has_caught_up(&metrics, id) {
            let cause = format!("{name} cannot lead while it is a learner, down or far behind");
            return Err(ChangeError::Refused(cause));
        }
        self.start_transfer(id).await;
        let mut views = self.view.subscribe();
        let changed =
            views.wait_for(|view| view.term > metrics.current_term && view.leader.is_some());
        match timeout(self.change_time(), changed).await {
            Ok(Ok(view)) if view.leader == Some(id) => Ok(()),
            _ => Err(ChangeError::NotLeader),
        }
    }
}
