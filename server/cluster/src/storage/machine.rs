//! Raft's state machine, which hands all its work to the replica's thread.

use std::io;
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot};
use parking_lot::Mutex;
use tinedb_log::raft::{SnapshotWriter, Snapshots};
use tokio::task::spawn_blocking;

use super::{Health, Stored};
use crate::replica::{Command, Replica};
use crate::types::{LogId, Meta, PIECE_BYTES, Types, weight};

#[derive(Clone)]
pub(crate) struct Machine {
    pub replica: Replica,
    pub snapshots: Snapshots,
    pub health: Arc<Health>,
}

pub(crate) enum SnapshotData {
    Stored(Box<Stored>),
    /// It has come from the leader, and is on disk but not in force.
    Received(SnapshotWriter),
}

/// Snapshots are written without Raft, to which a full disk would be fatal. It is only shown them.
pub(crate) struct Finished(Mutex<Option<io::Result<SnapshotOf<Types, SnapshotData>>>>);

impl RaftSnapshotBuilder<Types> for Finished {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        self.0.get_mut().take().unwrap_or_else(|| Err(io::Error::other("there is no snapshot")))
    }
}

impl Machine {
    fn publish(&self, data: SnapshotData) -> io::Result<Stored> {
        let mut file = match data {
            SnapshotData::Received(file) => file,
            SnapshotData::Stored(mut stored) => {
                let mut copy = stored.head.begin_file(&self.snapshots)?;
                while let Some(chunk) = stored.next_chunk()? {
                    copy.add(&chunk).map_err(io::Error::other)?;
                }
                copy.seal().map_err(io::Error::other)?;
                copy
            }
        };
        self.health.insist(|| file.publish()).map_err(io::Error::other)?;
        Stored::newest(&self.snapshots)?.ok_or_else(|| io::Error::other("the snapshot is gone"))
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Finished;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let meta = self.replica.ask(Command::Describe).await?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        loop {
            let (mut batch, mut responders, mut bytes) = (Vec::new(), Vec::new(), 0);
            while bytes < PIECE_BYTES
                && let Some((entry, responder)) = entries.try_next().await?
            {
                bytes += weight(&entry);
                batch.push(entry);
                responders.extend(responder);
            }
            if !batch.is_empty() {
                self.replica.ask(|done| Command::Apply(batch, done)).await?;
            }
            responders.into_iter().for_each(|responder| responder.send(()));
            if bytes < PIECE_BYTES {
                return Ok(());
            }
        }
    }

    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Finished> {
        if force {
            return Some(self.get_snapshot_builder().await);
        }
        self.get_current_snapshot().await.ok()?.map(|snapshot| Finished(Some(Ok(snapshot)).into()))
    }

    async fn get_snapshot_builder(&mut self) -> Finished {
        Finished(Mutex::new(match self.replica.ask(Command::Checkpoint).await {
            Ok(()) => self.get_current_snapshot().await.transpose(),
            Err(error) => Some(Err(error)),
        }))
    }

    async fn install_snapshot(&mut self, _: &Meta, data: SnapshotData) -> io::Result<()> {
        let machine = self.clone();
        let stored = spawn_blocking(move || machine.publish(data)).await??;
        self.replica.ask(|done| Command::Install(Box::new(stored), done)).await
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let snapshots = self.snapshots.clone();
        let stored = spawn_blocking(move || Stored::newest(&snapshots)).await??;
        Ok(stored.map(|stored| Snapshot {
            meta: stored.head.meta.clone(),
            snapshot: SnapshotData::Stored(Box::new(stored)),
        }))
    }
}
