//! What a request goes through on a node of a cluster, and on no single server.
//!
//! ```text
//! route ─► a read ──► the read barrier ─► runs here
//!   └────► a write ─► this node leads ──► runs here ─► confirm: a majority has what it rests on
//!                     another leads ────► forward ─► the same, there
//! ```
//!
//! Inside a node, `no_leader` means that nothing was written and that the request may be routed again.

mod confirm;
mod forward;
mod here;
mod metrics;
mod overdue;
mod route;
mod together;

use std::io;
use std::sync::{Arc, Weak};
use std::time::Instant;

use futures_util::{StreamExt, stream};
use tinedb_cluster::{Cluster, Observer, Recovered, View};
use tinedb_packed::Packed;
use tinedb_proto::{ClusterState, Error, ErrorCode, Member, Reply, Result, Role};

use super::{Events, Service};
use crate::storage::Feed;
pub(super) use confirm::{confirm, version_to_confirm};
pub(super) use metrics::render_metrics;
pub(super) use together::Fallback;

/// Passes on what the cluster does to the store.
struct Following {
    feed: Arc<Feed>,
    service: Weak<Service>,
}

impl Observer for Following {
    fn accepted(&self) {
        self.feed.deliver();
    }

    fn skipping_to(&self, version: u64) {
        self.service.upgrade().inspect(|service| service.restart_history(version));
    }

    fn founded(&self, cluster: u64) {
        self.service.upgrade().inspect(|service| service.keep_history(cluster));
    }
}

pub(super) fn no_leader() -> Error {
    let message = "this node reached no leader with a majority in time, and nothing was applied; \
                   send the request again, to any node";
    Error::new(ErrorCode::NoLeader, message)
}

pub(super) fn stopping() -> Error {
    let message =
        "this node is stopping, and nothing was applied; send the request again, to another node";
    Error::new(ErrorCode::NoLeader, message)
}

fn outcome_unknown() -> Error {
    let message = "the leader was lost while it had the write, which may still commit; send it \
                   again with the same idempotency key, to any node";
    Error::new(ErrorCode::OutcomeUnknown, message)
}

fn single_server() -> Error {
    Error::new(
        ErrorCode::NotFound,
        "this server is no node of a cluster; see `tinedb serve --node`",
    )
}

impl Service {
    pub(super) fn start_node(self: &Arc<Self>, node: Recovered<Packed>) -> io::Result<()> {
        let following = Following { feed: Arc::clone(&self.feed), service: Arc::downgrade(self) };
        let cluster = node.start(Arc::new(following))?;
        self.cluster.get_or_init(|| cluster).answer_with(forward::handler(Arc::downgrade(self)));
        Ok(())
    }

    fn node(&self) -> &Cluster {
        self.cluster.get().expect("only a node of a cluster routes requests")
    }

    /// Whether a write may start here at once.
    pub(super) fn takes_writes(&self) -> bool {
        self.cluster.get().is_none_or(|cluster| {
            cluster.is_leading() && !cluster.is_stalled() && cluster.disk_failure().is_none()
        })
    }

    pub(super) fn describe_cluster(&self) -> Result<Reply> {
        let cluster = self.cluster.get().ok_or_else(single_server)?;
        let view = cluster.view();
        let members = view.members.iter().map(|member| {
            let role = match member.is_voter {
                _ if view.leader == Some(member.id) => Role::Leader,
                true => Role::Follower,
                false => Role::Learner,
            };
            Member::new(member.name.as_str().into(), member.address.as_str().into(), role)
        });
        let leader = view.leader.and_then(|id| view.member(id)).map(|it| it.name.as_str().into());
        let state = ClusterState::new(cluster.name().into(), leader, view.term, members.collect());
        Ok(Reply::Cluster(Box::new(state)))
    }

    /// Fails unless a read and a write that came now would be served.
    pub(crate) async fn check_ready(&self) -> Result<()> {
        let Some(cluster) = self.cluster.get() else { return Ok(()) };
        let view = cluster.view();
        let cause = if let Some(failure) = cluster.disk_failure() {
            format!("its disk takes no writes: {failure}")
        } else if view.has_failed_disk {
            "its disk has only just begun to take writes again".into()
        } else if view.member(cluster.id()).is_none() {
            "it is no member of a cluster".into()
        } else if view.leader.is_none() {
            "it knows of no leader".into()
        } else if cluster.is_stalled() {
            "its pending writes reach no majority's disks".into()
        } else if !cluster.pass_barrier(Instant::now() + 2 * cluster.election_timeout()).await {
            "it reaches no majority, or has yet to catch up".into()
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorCode::NoLeader, format!("this node is not ready: {cause}")))
    }

    /// A stream begins behind the read barrier. It ends with `no_leader` once its node has been cut
    /// off for a while, so that its client does not take silence for an absence of commits.
    pub(super) fn stream_on_node(
        self: &Arc<Self>,
        start: impl FnOnce() -> Result<Events>,
    ) -> Result<Events> {
        let Some(cluster) = self.cluster.get() else { return start() };
        if !is_served(&cluster.view(), cluster) {
            return Err(no_leader());
        }
        let (service, events) = (Arc::clone(self), start()?);
        let events = stream::unfold(Some((service, events, false)), |state| async {
            let (service, mut events, has_begun) = state?;
            let cluster = service.node();
            if !has_begun && !cluster.pass_barrier(Instant::now() + cluster.patience()).await {
                return Some((Err(no_leader()), None));
            }
            let event = tokio::select! {
                biased;
                () = cut_off(cluster) => return Some((Err(no_leader()), None)),
                event = events.next() => event?,
            };
            Some((event, Some((service, events, true))))
        });
        Ok(events.boxed())
    }

    /// Has another node lead before this one stops.
    pub(crate) async fn hand_over(&self) {
        if let Some(cluster) = self.cluster.get() {
            cluster.hand_over().await;
        }
    }

    /// Ends if this is a node that cannot go on.
    pub(crate) async fn failure(&self) -> io::Error {
        match self.cluster.get() {
            Some(cluster) => io::Error::other(cluster.failure().await),
            None => std::future::pending().await,
        }
    }
}

fn is_served(view: &View, cluster: &Cluster) -> bool {
    view.leader.is_some() && view.member(cluster.id()).is_some() && !view.has_failed_disk
}

/// The wait is shorter than the time between a stream's events, each of which starts it anew.
async fn cut_off(cluster: &Cluster) {
    loop {
        cluster.until(|view| !is_served(view, cluster)).await;
        let served = cluster.until(|view| is_served(view, cluster));
        let limit = (cluster.patience() / 2).min(std::time::Duration::from_secs(3));
        if tokio::time::timeout(limit, served).await.is_err() {
            return;
        }
    }
}
