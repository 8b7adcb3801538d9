//! The thread that owns the store's journal. It applies the log, and on the leader it also turns
//! commits into entries. The crate's documentation explains epochs.

pub(crate) mod checkpoints;
mod state;
mod writes;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;
use tokio::sync::{Notify, oneshot};

use crate::storage::Stored;
use crate::types::{Entry, Meta, Piece};
pub(crate) use state::{State, next_epoch};
pub use writes::Codec;

/// What follows the store's commits.
pub trait Observer: Send + Sync {
    /// More commits are visible.
    fn accepted(&self);
    /// The next commit brings the store to `version` in one step, in place of all those before it.
    fn skipping_to(&self, version: u64);
    /// The node belongs to the cluster with this id.
    fn founded(&self, cluster: u64);
}

/// What the replica's thread tells the others. Only that thread writes it, but for `is_stalled`.
#[derive(Default)]
pub(crate) struct Progress {
    /// Notified when entries have been applied.
    pub changed: Notify,
    pub applied_entries: AtomicU64,
    /// The first version of the current epoch if this node began it, or else zero.
    pub own_epoch: AtomicU64,
    /// Whether it is encoding a group, which for a large one takes a while.
    pub is_encoding: AtomicBool,
    /// Set by `stall` when requests have waited long enough, and cleared by the next entries.
    pub is_stalled: AtomicBool,
    /// The versions that were pending here when a snapshot came, which may or may not hold them.
    pub uncertain: Mutex<Vec<Range<u64>>>,
    /// How many entries the snapshot in force covers, and the size of those applied since.
    pub snapshot_entries: AtomicU64,
    pub log_bytes: AtomicU64,
    pub is_checkpointing: AtomicBool,
    pub checkpoints: AtomicU64,
    pub groups: AtomicU64,
}

pub(crate) type Done<T = ()> = oneshot::Sender<io::Result<T>>;

pub(crate) enum Command {
    Describe(Done<Meta>),
    Apply(Vec<Entry>, Done),
    Install(Box<Stored>, Done),
    Checkpoint(Done),
    /// Once the `Begin` with `nonce` is applied, take writes and send their groups to `pieces`.
    Lead {
        nonce: u64,
        pieces: UnboundedSender<Piece>,
    },
    StepDown,
    Stop,
}

/// A handle on the thread, which ends with `Stop` or when the last handle is dropped.
#[derive(Clone)]
pub(crate) struct Replica {
    commands: mpsc::Sender<Command>,
    interrupt: Arc<dyn Fn() + Send + Sync>,
}

impl Replica {
    pub fn tell(&self, command: Command) {
        _ = self.commands.send(command);
        (self.interrupt)();
    }

    pub async fn ask<T>(&self, command: impl FnOnce(Done<T>) -> Command) -> io::Result<T> {
        let (done, answer) = oneshot::channel();
        self.tell(command(done));
        answer.await.map_err(|_| io::Error::other("the replica's thread has ended"))?
    }
}
