//! How a folder comes to belong to a cluster.
//!
//! A node's id is made with its folder, so founders must meet before they can write a membership.
//! The first by name collects the ids of all, chooses the cluster's id and starts the log. The others
//! learn of that by asking. A founder that has lost its folder has a new id, which no founder that
//! remembers the cluster lists. So it never votes in its old place, and it founds nothing new.
//!
//! A sole founder can ask nobody. It listens for a while instead, and stops for good if a cluster calls
//! a member of its name, then or later.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use crate::Start;
use crate::node::Node;
use crate::peers::{Call, CallError, Introduction, Joined, Lane, Link, Target};
use crate::refusal::Refusal;
use crate::storage::{LogStore, Slot};
use crate::types::{NodeId, Peer, random_id};

const RETRY_PAUSE: Duration = Duration::from_millis(50);
const REPORT_PERIOD: Duration = Duration::from_secs(5);
/// For how many election timeouts a sole founder listens. If it led its old cluster, the others call
/// only when they stand for election, which may take two and a half.
const LISTENING_TIMEOUTS: u32 = 4;

/// What a folder says about its node. It is stored.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub id: NodeId,
    pub name: String,
    pub cluster: Option<u64>,
    /// By name. It is empty on a node that joined later.
    pub founders: Vec<(NodeId, Peer)>,
}

impl Node {
    pub fn introduction(&self) -> Introduction {
        let Identity { id, cluster, founders, .. } = self.identity.lock().clone();
        Introduction { id, cluster, founders }
    }

    fn founding_link(&self, name: Option<&String>, address: &str) -> Link {
        let target = Target { id: None, name: name.cloned(), address: address.into() };
        Link::new(&self.peers.credentials, Lane::Founding, target)
    }
}

pub(crate) async fn run(node: Arc<Node>, log: LogStore, own: Peer, start: Start, refusal: Refusal) {
    if let Err(error) = enter(&node, &log, own, start, &refusal).await {
        node.fail(error);
    }
}

async fn enter(
    node: &Node,
    log: &LogStore,
    own: Peer,
    start: Start,
    refusal: &Refusal,
) -> io::Result<()> {
    let mut identity = node.identity.lock().clone();
    if identity.cluster.is_none() {
        let cluster;
        (cluster, identity.founders) = match start {
            Start::Join(address) => (join(node, own, &address).await?, Vec::new()),
            Start::Found(founders) => {
                let is_alone = founders.len() == 1;
                tokio::select! {
                    found = meet(node, founders) => found?,
                    () = node.called_as_old_self.notified() => {
                        let cause = lost_folder(&own.name);
                        return Err(if is_alone { refusal.record(&cause) } else { io::Error::other(cause) });
                    }
                }
            }
            Start::Resume => unreachable!("such a folder was refused when it was opened"),
        };
        identity.cluster = Some(cluster);
        log.write(vec![Slot::Identity.note(&identity)]).await?;
        node.observer.founded(cluster);
        _ = node.peers.credentials.cluster.set(cluster);
        *node.identity.lock() = identity.clone();
    }
    if identity.founders.first().is_some_and(|&(first, _)| first == node.id)
        && !node.raft.is_initialized().await.map_err(io::Error::other)?
    {
        let members: BTreeMap<_, _> = identity.founders.iter().cloned().collect();
        node.raft.initialize(members).await.map_err(io::Error::other)?;
    }
    // A sole founder could ask nobody, and the cluster of its lost folder may have been down.
    if let [(_, founder)] = &identity.founders[..] {
        node.called_as_old_self.notified().await;
        if node.view().members.len() <= 1 {
            return Err(refusal.record(&founded_anew(&founder.name)));
        }
    }
    Ok(())
}

fn lost_folder(name: &str) -> String {
    format!(
        "the cluster exists already, and this data folder is not that of its member {name}. A node \
         that has lost its folder has lost its votes too, so it must join as a new node: run \
         `tinedb cluster remove {name}` on a running member, and then start this node with --join \
         and a member's peer address in place of --cluster"
    )
}

fn founded_anew(name: &str) -> String {
    format!(
        "this node founded a new cluster, but an older one has a member {name} at its address, whose \
         data folder is lost. What this node has stored since is not in that cluster. To join it \
         again, run `tinedb cluster remove {name}` on a running member, and then start this node on \
         an empty folder, with --join and a member's peer address in place of --cluster"
    )
}

/// Gives the cluster's id and its founders.
async fn meet(
    node: &Node,
    mut founders: Vec<(String, String)>,
) -> io::Result<(u64, Vec<(NodeId, Peer)>)> {
    founders.sort();
    let own_name = &node.peers.credentials.name;
    if founders.len() == 1 {
        // Nobody can be asked, but a cluster that has grown from this node would be calling it.
        sleep(LISTENING_TIMEOUTS * node.election_timeout).await;
    }
    let links = founders
        .iter()
        .map(|(name, address)| (name != own_name).then(|| node.founding_link(Some(name), address)));
    let links: Vec<_> = links.collect();
    let mut next_report = Instant::now() + REPORT_PERIOD;
    loop {
        let ask = async |link: &Option<Link>| match link {
            Some(link) => link.call::<Introduction>(&Call::Introduce).await.ok(),
            None => Some(node.introduction()),
        };
        let answers = join_all(links.iter().map(ask)).await;
        for answer in answers.iter().flatten() {
            let Some(cluster) = answer.cluster else { continue };
            if !answer.founders.iter().any(|&(id, _)| id == node.id) {
                return Err(io::Error::other(lost_folder(own_name)));
            }
            return Ok((cluster, answer.founders.clone()));
        }
        let (mut met, mut missing) = (Vec::new(), Vec::new());
        for ((name, address), answer) in founders.iter().cloned().zip(answers) {
            match answer {
                Some(answer) => met.push((answer.id, Peer { name, address })),
                None => missing.push(name),
            }
        }
        if missing.is_empty() && founders[0].0 == *own_name {
            return Ok((random_id(), met));
        }
        if Instant::now() >= next_report && !missing.is_empty() {
            next_report = Instant::now() + REPORT_PERIOD;
            tracing::info!(
                "a new cluster needs all its founders; waiting for {}",
                missing.join(", ")
            );
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// Gives the cluster's id, once this node is a learner in it.
async fn join(node: &Node, own: Peer, address: &str) -> io::Result<u64> {
    let (first, name) = (node.founding_link(None, address), own.name.clone());
    let (call, mut next_report) = (Call::Join(own), Instant::now() + REPORT_PERIOD);
    loop {
        let mut answer = first.call(&call).await;
        if let Ok(Joined::AskLeader { address }) = &answer {
            answer = node.founding_link(None, address).call(&call).await;
        }
        match answer {
            Ok(Joined::Member { cluster }) => return Ok(cluster),
            Ok(Joined::NameTaken) => {
                return Err(io::Error::other(format!(
                    "the cluster has a member called {name}, and this data folder is not its. To \
                     replace that node, run `tinedb cluster remove {name}` on a running member, and \
                     then start this one with --join again; or give it another --node"
                )));
            }
            Err(CallError::Refused(cause)) => return Err(io::Error::other(cause)),
            Err(error) if Instant::now() >= next_report => {
                next_report = Instant::now() + REPORT_PERIOD;
                tracing::warn!("this node has not joined yet: {error}");
            }
            _ => {}
        }
        sleep(RETRY_PAUSE).await;
    }
}
