//! Telling a live transaction which of its parts are out of date. Each part's reads have a
//! *tripwire*, and all the tripwires of one transaction ring its *alarm*.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Poll, Waker};

use super::Waiters;
use super::board::Id;
use super::target::Target;
use crate::memory::{Entry, Reads, Snapshot, Value, Version};
use crate::sync::{AtomicBool, AtomicUsize, Mutex};

#[derive(Default)]
pub(crate) struct Alarm {
    bell: Mutex<Bell>,
    /// At least as many as the writes that have touched its tripwires.
    writes: AtomicUsize,
}

#[derive(Default)]
struct Bell {
    has_rung: bool,
    waker: Option<Waker>,
}

/// Follows one read set until it is dropped.
pub(crate) struct Tripwire<V: Value> {
    waiters: Waiters<V>,
    ids: Vec<Id>,
    trigger: Arc<Trigger>,
}

/// What the feed holds of a tripwire.
pub(super) struct Trigger {
    read_at: Version,
    /// Set before the alarm rings, and read after the alarm is reset.
    is_tripped: AtomicBool,
    alarm: Arc<Alarm>,
}

impl Alarm {
    pub fn ring(&self) {
        let waker = {
            let mut bell = self.bell.lock();
            bell.has_rung = true;
            bell.waker.take()
        };
        waker.into_iter().for_each(Waker::wake);
    }

    pub fn reset(&self) {
        self.bell.lock().has_rung = false;
    }

    pub fn poll_rung(&self, task: &Waker) -> Poll<()> {
        let mut bell = self.bell.lock();
        if bell.has_rung {
            return Poll::Ready(());
        }
        bell.waker = Some(task.clone());
        Poll::Pending
    }

    /// Whether there may have been so many `writes` since this last said yes.
    pub fn take_writes(&self, writes: usize) -> bool {
        self.writes.load(Relaxed) >= writes && self.writes.swap(0, Relaxed) > 0
    }
}

impl<V: Value> Tripwire<V> {
    /// Follows what `reads` has of its own, which was read in `snapshot`. Like its next run, this
    /// looks only at what is visible; the feed brings the rest once that is.
    pub fn new(
        waiters: &Waiters<V>,
        reads: &Reads,
        snapshot: &Snapshot<V>,
        alarm: &Arc<Alarm>,
    ) -> Self {
        let (read_at, alarm) = (snapshot.version(), Arc::clone(alarm));
        let trigger = Arc::new(Trigger { read_at, is_tripped: AtomicBool::new(false), alarm });
        let targets = Target::own_of(reads);
        let ids = {
            let mut board = waiters.0.tripwires.lock();
            targets.iter().map(|target| board.add(target.clone(), Arc::clone(&trigger))).collect()
        };
        let now = Snapshot::visible(&waiters.0.memory);
        if !targets.iter().all(|target| target.is_as_in(&now, snapshot)) {
            // Nobody has counted the writes that it missed.
            trigger.trip(u16::MAX.into());
        }
        Self { waiters: waiters.clone(), ids, trigger }
    }

    pub fn is_tripped(&self) -> bool {
        self.trigger.is_tripped.load(SeqCst)
    }
}

impl<V: Value> Drop for Tripwire<V> {
    fn drop(&mut self) {
        let mut board = self.waiters.0.tripwires.lock();
        self.ids.iter().for_each(|&id| _ = board.remove(id));
    }
}

impl Trigger {
    pub fn committed<V>(&self, commit: &Entry<V>) {
        if commit.version() > self.read_at.0 {
            self.trip(commit.write_count());
        }
    }

    fn trip(&self, writes: usize) {
        self.alarm.writes.fetch_add(writes, Relaxed);
        if !self.is_tripped.swap(true, SeqCst) {
            self.alarm.ring();
        }
    }
}
