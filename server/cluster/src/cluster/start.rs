//! From a data folder to a running node.

use std::io;
use std::net::TcpListener;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Instant;

use openraft::vote::RaftLeaderId;
use openraft::{LogIdOptionExt, Membership, StoredMembership};
use parking_lot::Mutex;
use tinedb_log::raft::{self, RaftLog, Snapshots};
use tinedb_log::{DiskFolder, Folder};
use tinedb_stm::{Durability, Options, Store, Value};
use tokio::runtime::Handle;

use super::Cluster;
use crate::founding::{self, Identity};
use crate::node::{Node, raft_config};
use crate::peers::{Credentials, Network, Peers, listener};
use crate::refusal::Refusal;
use crate::replica::checkpoints::{self, Checkpoints};
use crate::replica::{Codec, Observer, Progress, State, next_epoch};
use crate::storage::{Head, Health, LogStore, Machine, Slot, Stored};
use crate::types::{LogId, Meta, Peer, Raft, random_id};
use crate::{Settings, Start, barrier, leading, stall, steward};

const LOG_FOLDER: &str = "raft";
const SNAPSHOT_FOLDER: &str = "snapshots";
const SEGMENT_BYTES: std::ops::RangeInclusive<u64> = 16 << 10..=64 << 20;

/// Whether a node of a cluster has used the data folder `path`.
pub fn is_node_folder(path: &Path) -> bool {
    path.join(LOG_FOLDER).is_dir()
}

/// A node whose store holds its last snapshot, and which has yet to start.
pub struct Recovered<V: Value> {
    settings: Settings,
    store: Store<V>,
    folder: Arc<DiskFolder>,
    listener: TcpListener,
    own: Peer,
    identity: Identity,
    log: RaftLog,
    snapshots: Snapshots,
    state: State<V>,
    progress: Arc<Progress>,
    health: Arc<Health>,
}

fn refuse<T>(message: String) -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::InvalidInput, message))
}

fn listen(settings: &Settings) -> io::Result<(TcpListener, Peer)> {
    let listener = TcpListener::bind(&settings.listen).or_else(|error| {
        let address = &settings.listen;
        refuse(format!("cannot listen on {address}: {error}; give --peer-listen a free HOST:PORT"))
    })?;
    listener.set_nonblocking(true)?;
    let (name, bound) = (settings.name.clone(), listener.local_addr()?);
    let address = match (&settings.start, &settings.address) {
        (Start::Found(founders), _) => {
            founders.iter().find(|it| it.0 == name).map(|it| it.1.clone())
        }
        (Start::Join(_), None) if bound.ip().is_unspecified() => {
            return refuse(format!("peers cannot call {bound}; give --peer-address too"));
        }
        (_, address) => address.clone(),
    };
    Ok((listener, Peer { name, address: address.unwrap_or_else(|| bound.to_string()) }))
}

impl<V: Value> Recovered<V> {
    /// Fills the empty `store` from the node's folder, and makes it refuse commits. If the folder is
    /// a single server's, `recover_single` is to fill the store from it and give its version.
    pub fn open(
        settings: Settings,
        store: &Store<V>,
        codec: Codec<V>,
        recover_single: impl FnOnce(Arc<dyn Folder>) -> io::Result<u64>,
    ) -> io::Result<Self> {
        let path = &settings.data_dir;
        let lock = |path: &Path| DiskFolder::lock(path).map(Arc::new).map_err(io::Error::other);
        let folder = lock(path)?;
        let (listener, own) = listen(&settings)?;
        let is_single = raft::has_single_log(&*folder).map_err(io::Error::other)?;
        let check_start = || match &settings.start {
            Start::Found(founders) if founders.len() == 1 => Ok(()),
            _ if is_single => refuse(format!(
                "{path:?} holds a single server's data. To keep it, name only this node in \
                 --cluster, and start the others with --join; or else give it an empty folder"
            )),
            Start::Resume => {
                refuse(format!("{path:?} belongs to no cluster; give --cluster or --join"))
            }
            _ => Ok(()),
        };
        if !is_node_folder(path) {
            check_start()?;
        }

        let segment_bytes =
            settings.checkpoint_after_bytes.clamp(*SEGMENT_BYTES.start(), *SEGMENT_BYTES.end());
        let log = RaftLog::open(lock(&path.join(LOG_FOLDER))?, segment_bytes);
        let mut log = log.map_err(io::Error::other)?;
        let snapshots =
            Snapshots::open(lock(&path.join(SNAPSHOT_FOLDER))?).map_err(io::Error::other)?;
        let stored_identity = Slot::Identity.read::<Identity>(&log)?;
        let is_new = stored_identity.is_none();
        let mut identity = stored_identity.unwrap_or_else(|| Identity {
            id: random_id(),
            name: own.name.clone(),
            cluster: None,
            founders: Vec::new(),
        });
        if identity.name != own.name {
            return refuse(format!("{path:?} is the folder of the node {}", identity.name));
        }
        match (&settings.start, identity.cluster) {
            (Start::Join(_), None) => Refusal::in_folder(path).lift()?,
            _ => Refusal::in_folder(path).check()?,
        }
        if identity.cluster.is_none() {
            check_start()?;
        }
        let is_converted = is_single && identity.cluster.is_none();
        if is_converted {
            let version = recover_single(Arc::clone(&folder) as _)?;
            let head = first_head(identity.id, &own, version)?;
            let keys = store.begin(&Options::new().read_only(true));
            checkpoints::write(&snapshots, &head, keys, codec)?;
            (identity.cluster, identity.founders) =
                (Some(random_id()), vec![(identity.id, own.clone())]);
        }
        if is_new || is_converted {
            log.write(&[Slot::Identity.note(&identity)]).map_err(io::Error::other)?;
        }
        if is_single {
            raft::remove_single_log(&*folder);
        }

        let (progress, health) = (Arc::<Progress>::default(), Arc::<Health>::default());
        let mut checkpoints = Checkpoints::new(
            snapshots.clone(),
            Arc::clone(&progress),
            Arc::clone(&health),
            settings.checkpoint_after_bytes,
        );
        let mut head = Head::default();
        if let Some(mut stored) = Stored::newest(&snapshots)? {
            if !is_converted {
                checkpoints::read(&mut stored, codec, |writes| {
                    store.restore(writes);
                    Ok(())
                })?;
            }
            checkpoints.start_from(&stored);
            head = stored.head;
        }
        if Slot::Purged.read::<LogId>(&log)?.next_index() > head.entries() {
            return refuse(format!(
                "the newest snapshot is missing from {path:?}; put it back, or replace this node"
            ));
        }
        let state = State::new(store, codec, head, Arc::clone(&progress), checkpoints);
        let store = store.clone();
        Ok(Self {
            settings,
            store,
            folder,
            listener,
            own,
            identity,
            log,
            snapshots,
            state,
            progress,
            health,
        })
    }

    /// Applies what the log has committed since the snapshot, and starts Raft on a thread of its own.
    /// It is to be called on the server's runtime.
    pub fn start(self, observer: Arc<dyn Observer>) -> io::Result<Cluster> {
        let Self { settings, store, identity, snapshots, progress, health, .. } = self;
        let Self { folder, listener, own, log, state, .. } = self;
        let peers = Arc::new(Peers::new(Credentials::new(identity.id, &settings)?));
        if let Some(cluster) = identity.cluster {
            observer.founded(cluster);
            _ = peers.credentials.cluster.set(cluster);
        }
        let config = Arc::new(raft_config(settings.election_timeout).map_err(io::Error::other)?);
        let (log, log_thread) = LogStore::start(log, Arc::clone(&health))?;
        let (replica, replica_thread) = state.start(Arc::clone(&observer))?;
        let (server, (report, started)) = (Handle::current(), mpsc::channel());

        let has_pending_commits = {
            let store = store.clone();
            move || store.durability(store.version()) == Durability::Pending
        };
        let begin = async move {
            let (id, network) = (identity.id, Network(Arc::clone(&peers)));
            let machine = Machine {
                replica: replica.clone(),
                snapshots: snapshots.clone(),
                health: Arc::clone(&health),
            };
            let raft = Raft::new(id, config, network, log.clone(), machine).await;
            let node = Arc::new(Node {
                id,
                raft: raft.map_err(io::Error::other)?,
                replica,
                observer,
                progress,
                health,
                snapshots: Mutex::new(Some(snapshots)),
                peers,
                identity: Mutex::new(identity),
                barrier: Default::default(),
                election_timeout: settings.election_timeout,
                view: Default::default(),
                last_heard: Mutex::new((0, Instant::now())),
                changing_members: Default::default(),
                called_as_old_self: Default::default(),
                server,
                handler: Default::default(),
                is_leaving: Default::default(),
                is_closed: Default::default(),
                failure: Default::default(),
            });
            tokio::spawn(listener::run(Arc::clone(&node), listener.try_into()?));
            let refusal = Refusal::in_folder(&settings.data_dir);
            tokio::spawn(founding::run(Arc::clone(&node), log, own, settings.start, refusal));
            tokio::spawn(steward::run(Arc::clone(&node)));
            tokio::spawn(leading::run(Arc::clone(&node)));
            tokio::spawn(stall::run(Arc::clone(&node), has_pending_commits));
            tokio::spawn(barrier::run(Arc::clone(&node)));
            io::Result::Ok(node)
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("tinedb-raft".into()).spawn(move || {
            let node = runtime.block_on(begin);
            let running = node.as_ref().ok().cloned();
            _ = report.send(node);
            if let Some(node) = running {
                runtime.block_on(async { _ = node.is_closed.subscribe().wait_for(|&it| it).await });
                node.replica.tell(crate::replica::Command::Stop);
                node.snapshots.lock().take();
            }
            // The tasks go with the runtime, and the log's last handles with them.
            drop(runtime);
            _ = (replica_thread.join(), log_thread.join());
            drop(folder);
        })?;
        let node =
            started.recv().map_err(|_| io::Error::other("Raft panicked while starting"))??;
        Ok(Cluster {
            node,
            durability: Box::new({
                let store = store.clone();
                move |version| store.durability(version)
            }),
            is_writable: Box::new(move || store.is_writable()),
            thread: Mutex::new(Some(thread)),
        })
    }
}

/// A single server's data becomes a snapshot that stands for the log's first entry. No log holds that
/// entry, so every node that joins is sent the snapshot.
fn first_head(id: u64, own: &Peer, version: u64) -> io::Result<Head> {
    let last_log_id = Some(LogId::new(RaftLeaderId::new(0, id), 0));
    let nodes = std::collections::BTreeMap::from([(id, own.clone())]);
    let members = Membership::new(vec![[id].into()], nodes).map_err(io::Error::other)?;
    let last_membership = StoredMembership::new(last_log_id, members);
    Ok(Head { meta: Meta { last_log_id, last_membership }, version: next_epoch(version) })
}
