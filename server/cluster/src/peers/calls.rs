//! What nodes ask of each other besides forwarded requests, and how each call is answered.

use std::fmt::Display;
use std::sync::Arc;

use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tinedb_log::raft::SnapshotWriter;
use tokio::task::spawn_blocking;

use super::{Handler, Lane};
use crate::node::Node;
use crate::storage::{Head, SnapshotData};
use crate::types::{Blob, NodeId, Peer, Types, Vote, decode, encode};

/// Each is answered with a `Result<_, String>`. A change here needs a new version of the protocol.
#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    Transfer(TransferLeaderRequest<Types>),
    SnapshotBegin(Head),
    SnapshotChunk(Blob),
    SnapshotEnd(Vote),
    /// How many entries a node must have applied before it answers a read.
    ReadIndex,
    Introduce,
    Join(Peer),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Introduction {
    pub id: NodeId,
    /// The node's cluster, and the nodes that founded that.
    pub cluster: Option<u64>,
    pub founders: Vec<(NodeId, Peer)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Joined {
    Member { cluster: u64 },
    AskLeader { address: String },
    NameTaken,
}

/// Answers the calls of one connection.
pub(super) struct Answerer {
    node: Arc<Node>,
    lane: Lane,
    /// A connection that breaks takes its unfinished snapshot with it.
    snapshot: Mutex<Option<(Head, SnapshotWriter)>>,
}

type Answer = Result<Vec<u8>, String>;

fn reply<T: Serialize>(outcome: Result<T, impl Display>) -> Answer {
    outcome.map(|answer| encode(&Ok::<T, String>(answer))).map_err(|error| error.to_string())
}

impl Answerer {
    pub fn handler(node: Arc<Node>, lane: Lane) -> Handler {
        let answerer = Arc::new(Self { node, lane, snapshot: Mutex::default() });
        Arc::new(move |caller, body, hung_up| {
            let answerer = Arc::clone(&answerer);
            Box::pin(async move {
                let answer = tokio::select! {
                    biased;
                    answer = answerer.answer(caller, body) => answer,
                    _ = hung_up.cancelled => Err("the call was cancelled".into()),
                };
                answer.unwrap_or_else(|cause| encode(&Err::<(), _>(cause)))
            })
        })
    }

    async fn answer(&self, caller: NodeId, body: Vec<u8>) -> Answer {
        let Node { raft, health, .. } = &*self.node;
        let call = decode(&body).map_err(|error| error.to_string())?;
        drop(body);
        if self.lane == Lane::Raft && matches!(call, Call::Append(_)) {
            self.node.heard_from(caller);
        }
        match call {
            Call::Introduce => reply(Ok::<_, String>(self.node.introduction())),
            Call::Join(peer) => reply(self.node.admit(caller, peer).await),
            _ if self.lane != Lane::Raft => Err("only a member may ask that".into()),
            // Raft would queue the message, and all after it, until the disk has room.
            _ if health.failure().is_some() => Err("the node's disk takes no writes".into()),
            Call::Append(request) => reply(raft.append_entries(request).await),
            Call::Vote(request) => reply(raft.vote(request).await),
            Call::PreVote(request) => reply(raft.pre_vote(request).await),
            Call::Transfer(request) => reply(raft.handle_transfer_leader(request).await),
            Call::ReadIndex => reply(self.node.confirm_lead().await),
            Call::SnapshotBegin(head) => {
                let snapshots = self.node.snapshots.lock().clone().ok_or("the node is stopping")?;
                let begin = move || head.begin_file(&snapshots).map(|file| (head, file));
                let begun = spawn_blocking(begin).await.map_err(std::io::Error::from).flatten();
                reply(begun.map(|begun| *self.snapshot.lock() = Some(begun)))
            }
            Call::SnapshotChunk(chunk) => {
                let snapshot = self.write_snapshot(move |file| file.add(&chunk.0)).await;
                reply(snapshot.map(|snapshot| *self.snapshot.lock() = Some(snapshot)))
            }
            Call::SnapshotEnd(vote) => {
                let (head, file) = self.write_snapshot(|file| file.seal().map(drop)).await?;
                let snapshot = Snapshot { meta: head.meta, snapshot: SnapshotData::Received(file) };
                reply(raft.install_full_snapshot(vote, snapshot).await)
            }
        }
    }

    async fn write_snapshot(
        &self,
        write: impl FnOnce(&mut SnapshotWriter) -> tinedb_log::Result<()> + Send + 'static,
    ) -> Result<(Head, SnapshotWriter), String> {
        let (head, mut file) = self.snapshot.lock().take().ok_or("no snapshot has begun")?;
        let written = spawn_blocking(move || write(&mut file).map(|()| (head, file))).await;
        written.map_err(|error| error.to_string())?.map_err(|error| {
            self.node.health.failures.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            tracing::error!(%error, "a snapshot from the leader could not be stored");
            error.to_string()
        })
    }
}
