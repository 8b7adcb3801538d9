//! openraft's network traits, on links.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse};
use openraft::raft::{TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse};
use openraft::type_config::alias::SnapshotOf;
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use serde::de::DeserializeOwned;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{Call, Lane, Link, Peers, Target, Traffic};
use crate::storage::{SnapshotData, Stored};
use crate::types::{Blob, NodeId, Peer, Types, Vote};

/// In place of openraft's deadline, which is the heartbeat's and too short for a sync. A link notices
/// a dead peer by itself, so this is only for one whose disk hangs.
const CALL_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Network(pub Arc<Peers>);

pub(crate) struct Client {
    control: Link,
    appends: Link,
}

fn unreachable(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

async fn ask<T: DeserializeOwned>(link: &Link, call: Call) -> Result<T, Unreachable<Types>> {
    timeout(CALL_TIME, link.call(&call)).await.map_err(unreachable)?.map_err(unreachable)
}

impl Network {
    fn client(&self, id: NodeId, peer: &Peer, appends: Traffic) -> Client {
        let link = |traffic| self.0.link(id, traffic, || peer.clone());
        Client { control: link(Traffic::Control), appends: link(appends) }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, id: NodeId, peer: &Peer) -> Client {
        self.client(id, peer, Traffic::Entries)
    }

    async fn new_heartbeat_client(&mut self, id: NodeId, peer: &Peer) -> Client {
        self.client(id, peer, Traffic::Control)
    }

    async fn new_snapshot_client(&mut self, id: NodeId, peer: &Peer) -> Client {
        let own = Link::new(&self.0.credentials, Lane::Raft, Target::member(id, peer.clone()));
        Client { control: own.clone(), appends: own }
    }
}

impl Client {
    /// One chunk is in memory at a time.
    async fn send_snapshot(
        &self,
        vote: Vote,
        mut stored: Box<Stored>,
    ) -> Result<SnapshotResponse<Types>, Unreachable<Types>> {
        ask::<()>(&self.appends, Call::SnapshotBegin(stored.head.clone())).await?;
        loop {
            let chunk;
            (chunk, stored) =
                spawn_blocking(|| (stored.next_chunk(), stored)).await.map_err(unreachable)?;
            let chunk =
                chunk.inspect_err(|error| tracing::error!(%error, "cannot send a snapshot"));
            let Some(chunk) = chunk.map_err(unreachable)? else { break };
            ask::<()>(&self.appends, Call::SnapshotChunk(Blob(chunk.into()))).await?;
        }
        self.appends.call(&Call::SnapshotEnd(vote)).await.map_err(unreachable)
    }
}

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(ask(&self.appends, Call::Append(request)).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(ask(&self.control, Call::Vote(request)).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(ask(&self.control, Call::PreVote(request)).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(ask(&self.control, Call::Transfer(request)).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Stored(stored) = snapshot.snapshot else {
            return Err(unreachable("the snapshot is not in force").into());
        };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = self.send_snapshot(vote, stored) => Ok(sent?),
        }
    }
}
