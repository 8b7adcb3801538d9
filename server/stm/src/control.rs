//! The handle on a transaction from outside it, which also carries it from one try to the next.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use crate::memory::Value;
use crate::obstacle::Obstacle;
use crate::waiting::ReadSet;

/// A handle on one transaction from outside it.
///
/// It also remembers the transaction's conflicts. Pass the same one when starting again after
/// [`Error::OverBudget`](crate::Error::OverBudget) or [`Error::WouldWait`](crate::Error::WouldWait),
/// and the bound on attempts spans all the tries.
#[derive(Clone, Default)]
pub struct Control(Arc<Shared>);

#[derive(Default)]
struct Shared {
    cancelled: AtomicBool,
    futures: AtomicU64,
    version: AtomicU64,
    has_written: AtomicBool,
    /// Whether `kept` was ever filled. Most transactions need one try, and never take its lock.
    has_kept: AtomicBool,
    kept: Mutex<Kept>,
}

/// What the last try left for the next.
#[derive(Default)]
struct Kept {
    /// Its type depends on the store's values and the body's result, of which a control knows nothing.
    progress: Option<Box<dyn Any + Send>>,
    obstacle: Option<Obstacle>,
    /// A `ReadSet`.
    reads: Option<Box<dyn Any + Send>>,
}

impl fmt::Debug for Control {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Control")
            .field("cancelled", &self.is_cancelled())
            .finish_non_exhaustive()
    }
}

impl Control {
    /// A handle for a transaction that has yet to start.
    pub fn new() -> Self {
        Self::default()
    }

    /// Interrupts the transaction with [`Error::Cancelled`](crate::Error::Cancelled), unless it
    /// commits first. One that is between two tries loses its work and its reservation at once.
    pub fn cancel(&self) {
        self.0.cancelled.store(true, SeqCst);
        drop(self.take_progress());
    }

    /// Whether [`Control::cancel`] was called.
    pub fn is_cancelled(&self) -> bool {
        self.0.cancelled.load(Relaxed)
    }

    /// How many futures the transaction has forked so far.
    pub fn futures(&self) -> u64 {
        self.0.futures.load(Relaxed)
    }

    /// The version on which the transaction's outcome rests, be that a commit or a failure. It is
    /// zero until there is one.
    pub fn version(&self) -> u64 {
        self.0.version.load(Relaxed)
    }

    /// Whether [that version](Control::version) is the transaction's own commit, and not one it read.
    pub fn has_written(&self) -> bool {
        self.0.has_written.load(Relaxed)
    }

    /// What the last try would have had to wait for, if it ended with
    /// [`Error::WouldWait`](crate::Error::WouldWait). Await it, and then try again.
    pub fn take_obstacle(&self) -> Option<Obstacle> {
        self.0.kept.lock().obstacle.take()
    }

    /// What the last try read, if it ended with [`Error::Waiting`](crate::Error::Waiting). An open
    /// or prepared transaction cannot run again, and leaves nothing here.
    pub fn take_reads<V: Value>(&self) -> Option<ReadSet<V>> {
        let reads = self.0.kept.lock().reads.take()?;
        reads.downcast().ok().map(|reads| *reads)
    }

    pub(crate) fn set_reads<V: Value>(&self, reads: ReadSet<V>) {
        self.0.kept.lock().reads = Some(Box::new(reads));
    }

    pub(crate) fn set_version(&self, version: u64, has_written: bool) {
        self.0.version.store(version, Relaxed);
        self.0.has_written.store(has_written, Relaxed);
    }

    pub(crate) fn count_future(&self) {
        self.0.futures.fetch_add(1, Relaxed);
    }

    pub(crate) fn set_obstacle(&self, obstacle: Obstacle) {
        self.0.kept.lock().obstacle = Some(obstacle);
    }

    /// `cancel` sets its flag and then looks for progress; this stores progress and then looks at
    /// the flag. So a cancelled transaction keeps no reservation.
    pub(crate) fn keep_progress(&self, progress: Box<dyn Any + Send>) {
        self.0.kept.lock().progress = Some(progress);
        self.0.has_kept.store(true, SeqCst);
        if self.0.cancelled.load(SeqCst) {
            drop(self.take_progress());
        }
    }

    #[inline]
    pub(crate) fn take_progress(&self) -> Option<Box<dyn Any + Send>> {
        if self.0.has_kept.load(SeqCst) { self.0.kept.lock().progress.take() } else { None }
    }
}
