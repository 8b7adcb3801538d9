//! openraft's own tests of a store, and what a replica makes of a log.

use std::sync::Arc;

use futures_util::stream;
use openraft::storage::RaftStateMachine;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, RaftSnapshotBuilder, StorageError};
use tempfile::TempDir;
use tinedb_log::DiskFolder;
use tinedb_log::raft::{RaftLog, Snapshots};
use tinedb_stm::{Durability, Error, Store};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::{Head, Health, LogStore, Machine};
use crate::replica::checkpoints::Checkpoints;
use crate::replica::{Codec, Command, Observer, Progress, State};
use crate::types::{Entry, LogId, PIECE_BYTES, Piece, Step, Types};

const CODEC: Codec<String> = Codec {
    encode: |value, out| out.extend_from_slice(value.as_bytes()),
    decode: |bytes| String::from_utf8(bytes.into()).ok(),
};

struct Nobody;

impl Observer for Nobody {
    fn accepted(&self) {}
    fn skipping_to(&self, _: u64) {}
    fn founded(&self, _: u64) {}
}

struct Rig {
    store: Store<String>,
    machine: Machine,
    progress: Arc<Progress>,
    entries: u64,
    folder: TempDir,
}

impl Rig {
    fn new() -> Self {
        let (folder, store) = (TempDir::new().unwrap(), Store::with_workers(1));
        let files = DiskFolder::lock(folder.path().join("snapshots")).unwrap();
        let snapshots = Snapshots::open(Arc::new(files)).unwrap();
        let (progress, health) = (Arc::<Progress>::default(), Arc::<Health>::default());
        let checkpoints =
            Checkpoints::new(snapshots.clone(), progress.clone(), health.clone(), u64::MAX);
        let state = State::new(&store, CODEC, Head::default(), progress.clone(), checkpoints);
        let (replica, _) = state.start(Arc::new(Nobody)).unwrap();
        Self {
            store,
            machine: Machine { replica, snapshots, health },
            progress,
            entries: 0,
            folder,
        }
    }

    async fn apply(&mut self, step: Step) {
        let log_id = LogId::new(openraft::vote::RaftLeaderId::new(1, 1), self.entries);
        self.entries += 1;
        let entry = Entry { log_id, payload: EntryPayload::Normal(step) };
        self.machine.apply(stream::iter([Ok((entry, None))])).await.unwrap();
    }

    async fn lead(&mut self, nonce: u64) -> UnboundedReceiver<Piece> {
        let (pieces, sent) = unbounded_channel();
        self.machine.replica.tell(Command::Lead { nonce, pieces });
        self.apply(Step::Begin { nonce }).await;
        sent
    }

    fn put(&self, key: &str, value: &str) -> Result<u64, Error> {
        let options = tinedb_stm::Options::new();
        Ok(self.store.transact_with(&options, |txn| txn.put(key, value.into()))?.version)
    }
}

struct Builder;

impl StoreBuilder<Types, LogStore, Machine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, Machine), StorageError<Types>> {
        let Rig { folder, machine, .. } = Rig::new();
        let files = Arc::new(DiskFolder::lock(folder.path().join("raft")).unwrap());
        let (log, _) = LogStore::start(RaftLog::open(files, 500).unwrap(), Arc::default()).unwrap();
        Ok((folder, log, machine))
    }
}

#[tokio::test]
async fn the_storage_suite_of_openraft_passes() {
    Suite::test_all(Builder).await.unwrap();
}

#[tokio::test]
async fn a_leader_that_steps_down_keeps_what_wins_and_undoes_the_rest() {
    let (mut leader, mut follower) = (Rig::new(), Rig::new());
    let mut pieces = leader.lead(1).await;
    follower.apply(Step::Begin { nonce: 1 }).await;
    assert!(matches!(follower.put("a", "no"), Err(Error::Unwritable)));

    let won = leader.put("a", "won").unwrap();
    let first = Step::Piece(pieces.recv().await.unwrap());
    let lost = leader.put("a", "lost").unwrap();
    let mut old = leader.store.begin(&tinedb_stm::Options::new());
    old.put("b", "old".into()).unwrap();
    leader.machine.replica.tell(Command::StepDown);
    assert_eq!(leader.store.get("a"), None);
    for rig in [&mut leader, &mut follower] {
        rig.apply(first.clone()).await;
        rig.apply(first.clone()).await;
        assert_eq!(
            (rig.store.get("a").unwrap(), rig.store.durability(won)),
            ("won".into(), Durability::Durable)
        );
    }
    assert_eq!(leader.store.durability(lost), Durability::Pending);

    let _pieces = leader.lead(2).await;
    follower.apply(Step::Begin { nonce: 2 }).await;
    assert_eq!(leader.store.durability(lost), Durability::Lost);
    assert_eq!(leader.store.get_ordered("a").unwrap(), "won");
    assert_eq!(leader.store.version(), follower.store.version());
    assert!(matches!(old.commit(), Err(Error::Unwritable)), "it began in the last epoch");
}

#[tokio::test]
async fn a_large_commit_takes_effect_with_its_last_piece_and_not_after_a_new_epoch() {
    let (mut leader, mut follower, mut overtaken) = (Rig::new(), Rig::new(), Rig::new());
    let mut pieces = leader.lead(1).await;
    follower.apply(Step::Begin { nonce: 1 }).await;
    overtaken.apply(Step::Begin { nonce: 1 }).await;
    let value = "x".repeat(PIECE_BYTES * 5 / 2);
    let version = leader.put("large", &value).unwrap();
    for number in 0..3 {
        let piece = pieces.recv().await.unwrap();
        assert!(piece.bytes.0.len() <= PIECE_BYTES && piece.is_last == (number == 2));
        assert_eq!(follower.store.get("large"), None);
        if piece.is_last {
            overtaken.apply(Step::Begin { nonce: 2 }).await;
        }
        follower.apply(Step::Piece(piece.clone())).await;
        overtaken.apply(Step::Piece(piece)).await;
    }
    assert!(follower.store.get("large") == Some(value) && follower.store.version() == version);
    assert_eq!(overtaken.store.get("large"), None);
}

#[tokio::test]
async fn a_snapshot_replaces_every_key_and_leaves_pending_commits_uncertain() {
    let (mut old, mut new) = (Rig::new(), Rig::new());
    let mut pieces = old.lead(1).await;
    new.apply(Step::Begin { nonce: 1 }).await;
    let keys = ["a", "b", "c", "z"];
    old.store.transact(|txn| keys.iter().try_for_each(|key| txn.put(key, "1".into()))).unwrap();
    let group = Step::Piece(pieces.recv().await.unwrap());
    old.apply(group.clone()).await;
    new.apply(group).await;
    let pending = old.put("pending", "1").unwrap();

    let mut pieces = new.lead(2).await;
    let change = |txn: &mut tinedb_stm::Txn<String>| {
        ["a", "z"].iter().try_for_each(|key| txn.delete(key))?;
        ["b", "d"].iter().try_for_each(|key| txn.put(key, "2".into()))
    };
    new.store.transact(change).unwrap();
    new.apply(Step::Piece(pieces.recv().await.unwrap())).await;
    let snapshot = new.machine.get_snapshot_builder().await.build_snapshot().await.unwrap();
    old.machine.install_snapshot(&snapshot.meta, snapshot.snapshot).await.unwrap();

    for key in ["a", "b", "c", "d", "pending", "z"] {
        assert_eq!(old.store.get_ordered(key), new.store.get(key), "{key}");
    }
    assert_eq!(old.store.version(), new.store.version());
    assert!(old.progress.uncertain.lock()[0].contains(&pending));
}
