//! Keeps the store in a data folder, and feeds its durable commits to whatever follows them.
//!
//! ```text
//! commit ──► journal ──► the log's thread: append, sync ──► accept: readers see it, replies go out
//!                              │ now and then
//!                              ▼
//!                        a checkpoint's thread: scan a snapshot into a file
//! ```
//!
//! Whatever commits while the log is syncing forms the next group, so no request waits for a timer.
//! Waking the log's thread costs as much as a short transaction. So while commits keep coming, it is
//! woken only when an I/O thread has run all the requests that it has.

mod checkpoints;
mod commit;
mod feed;
mod node;
mod recovery;
mod rounds;
mod sharing;
mod status;
mod writer;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode};
use tinedb_stm::{Durability, Store};

use crate::Config;
pub(crate) use commit::{COMPACTION_MARKER, Commit, EXPIRY_MARKER, Kind};
pub(crate) use feed::{Feed, Follower, Following, Listener};
pub(crate) use node::recover_node;
pub(crate) use status::Readings;
use status::Status;
pub(crate) use tinedb_stm::Interests;
use writer::Writer;

pub(crate) struct Storage {
    store: Store<Packed>,
    status: Arc<Status>,
    interrupt: Box<dyn Fn() + Send + Sync>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Storage {
    /// Fills the empty `store` from `folder`, and logs its commits from then on. The feed that
    /// this starts for `listener` is delivered by the log's thread.
    pub(crate) fn open(
        store: &Store<Packed>,
        folder: &Path,
        config: &Config,
        listener: Arc<dyn Listener>,
    ) -> io::Result<(Self, Arc<Feed>)> {
        if config.backdate_commits {
            tracing::warn!("--backdate-commits has no effect with --data-dir");
        }
        node::refuse_node_folder(folder)?;
        let mut log = recovery::recover(store, folder, config.fsync).map_err(io::Error::other)?;
        let journal = store.attach_journal(log.version());
        let status = Arc::<Status>::default();
        rounds::record_version(&mut log, &status, journal.visible_version());
        let feed = Feed::start(store, listener);

        let interrupt = Box::new(journal.interrupter());
        let writer = Writer::new(store, journal, log, &status, config);
        let thread = std::thread::Builder::new().name("tinedb-log".into());
        let delivered = Arc::clone(&feed);
        let thread = thread.spawn(move || writer.run(&delivered))?;
        Ok((Self { store: store.clone(), status, interrupt, thread: Some(thread).into() }, feed))
    }

    /// The number by which clients know the durable `version`: one that no restart takes back.
    ///
    /// Undoing and refusing commits take versions, which a log that is failing cannot record. The
    /// store holds the same at those as at the last version that the log has.
    pub(crate) fn lasting(&self, version: u64) -> u64 {
        version.min(self.status.logged_version.load(SeqCst))
    }

    /// Waits until the log has `version`, and returns false if that commit was undone instead.
    pub(crate) async fn becomes_durable(&self, version: u64) -> bool {
        let is_decided = || self.store.durability(version) != Durability::Pending;
        if !is_decided() {
            // The requests that are ready on this thread go first, so that their commits join the group.
            tokio::task::yield_now().await;
            if !is_decided() {
                self.store.wake_journal();
                self.status.wait_until(is_decided).await;
            }
        }
        self.store.durability(version) == Durability::Durable
    }

    /// The version for which the log is making a large append, if it is. A commit that is made
    /// meanwhile cannot be answered before that append has ended.
    pub(crate) fn large_append(&self) -> Option<u64> {
        let version = self.status.large_group.load(SeqCst);
        (self.store.durability(version) == Durability::Pending).then_some(version)
    }

    #[cfg(test)]
    pub(crate) fn pretend_large_append(&self, version: u64) {
        self.status.large_group.store(version, SeqCst);
    }

    /// Waits for the end of the pause that follows a failure.
    pub(crate) async fn writable(&self) {
        self.status.wait_until(|| !self.status.is_pausing()).await;
    }

    /// The answer to a write that the log did not take.
    pub(crate) fn failure(&self) -> Error {
        let message = format!(
            "the transaction was undone because the log could not store it: {}. Reads go on, and \
             writes resume by themselves once that is mended",
            self.status.last_failure()
        );
        Error::new(ErrorCode::StorageFailed, message)
    }

    pub(crate) fn readings(&self) -> Readings {
        self.status.readings()
    }

    /// Syncs the log and lets go of the folder. Later writes fail.
    pub(crate) fn close(&self) {
        if let Some(thread) = self.thread.lock().take() {
            self.status.ask_to_stop();
            (self.interrupt)();
            _ = thread.join();
        }
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.close();
    }
}
