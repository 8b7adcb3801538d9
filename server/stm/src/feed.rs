//! The commits to a range of keys, or on demand all commits, in order, once they are durable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, fence};

use parking_lot::Mutex;

use crate::journal::Losses;
use crate::memory::{Change, Entry, MemoryRef, Posting, Value, Version};
use crate::range::Range;

/// The commits that write a range of keys, from [`Store::attach_feed`](crate::Store::attach_feed) on.
///
/// Each commit is delivered once, in the order of the versions, and only when it is durable. One
/// that a [`Journal`](crate::Journal) undid is never delivered. A feed has no thread: commits wait
/// in it until someone calls [`Feed::deliver`]. A commit outside the range leaves no trace in it,
/// unless the feed is [widened](Feed::widen).
pub struct Feed<V: Value> {
    memory: MemoryRef<V>,
    losses: Arc<Losses>,
    /// Every commit up to this version has been delivered. Written under the lock on `pending`.
    delivered: AtomicU64,
    pending: Mutex<Pending<V>>,
}

/// One commit, as a [`Feed`] delivers it.
#[non_exhaustive]
pub struct Delivery<'d, V> {
    /// The version that the commit created.
    pub version: u64,
    /// What it did within the feed's range, in key order.
    pub changes: &'d [Change<V>],
    /// All its writes, if the feed is [widened](Feed::widen).
    pub whole: Option<Entry<V>>,
}

/// Keeps a [`Feed`] delivering every commit, until it is dropped.
pub struct Widening<V: Value> {
    memory: MemoryRef<V>,
    since: Version,
}

impl<V: Value> Widening<V> {
    /// Every commit after this version is delivered whole. The version itself is ordered, and may
    /// not be durable yet.
    pub fn since(&self) -> u64 {
        self.since.0
    }
}

impl<V: Value> Drop for Widening<V> {
    fn drop(&mut self) {
        self.memory.narrow_tap();
    }
}

/// The commits that are ordered but not yet delivered.
struct Pending<V> {
    postings: VecDeque<Posting<V>>,
    last_version: Version,
    added_keys: i64,
}

impl<V: Value> Feed<V> {
    pub(crate) fn attach(memory: &MemoryRef<V>, losses: &Arc<Losses>, range: &Range) -> Self {
        memory.attach_tap(range.span());
        let pending =
            Pending { postings: VecDeque::new(), last_version: Version::ORIGIN, added_keys: 0 };
        let (memory, losses) = (memory.clone(), Arc::clone(losses));
        Self { memory, losses, delivered: AtomicU64::new(0), pending: Mutex::new(pending) }
    }

    /// Delivers commits outside the range too, and each one whole. That costs a commit the same
    /// whatever its size. Transactions may be running.
    pub fn widen(&self) -> Widening<V> {
        Widening { since: self.memory.widen_tap(), memory: self.memory.clone() }
    }

    /// Leaves out the changes that only give a present key of `range` another value.
    ///
    /// # Panics
    /// If it was called before.
    pub fn ignore_overwrites(&self, range: &Range) {
        self.memory.ignore_overwrites(range.span());
    }

    /// Has each transaction call `alarm` after a commit that is to be delivered. Without a journal,
    /// that is the moment to [`deliver`](Feed::deliver). `alarm` must commit nothing.
    ///
    /// # Panics
    /// If it was called before.
    pub fn set_alarm(&self, alarm: impl Fn() + Send + Sync + 'static) {
        self.memory.set_alarm(Box::new(alarm));
    }

    /// Gives `listener` each commit that is due.
    ///
    /// This never waits. If another thread is delivering, that thread's listener gets these commits
    /// too, so every caller should pass the same listener.
    #[inline]
    pub fn deliver(&self, mut listener: impl FnMut(Delivery<'_, V>)) {
        while self.is_behind() {
            // With the fence below: either this thread gets the lock, or its holder sees the commit.
            fence(SeqCst);
            let Some(mut pending) = self.pending.try_lock() else { return };
            self.drain(&mut pending, &mut listener);
            drop(pending);
            fence(SeqCst);
        }
    }

    /// Like [`Feed::deliver`], but it returns only when every commit that was durable at the call
    /// has been delivered, by whichever thread.
    ///
    /// Returns by how many keys the range has grown since the feed was attached. Like
    /// [`Metrics::keys`](crate::Metrics::keys), that includes commits which are not durable yet.
    pub fn catch_up(&self, mut listener: impl FnMut(Delivery<'_, V>)) -> i64 {
        let mut pending = self.pending.lock();
        self.drain(&mut pending, &mut listener);
        let added_keys = pending.added_keys;
        drop(pending);
        fence(SeqCst);
        self.deliver(listener);
        added_keys
    }

    #[inline]
    fn is_behind(&self) -> bool {
        let delivered = Version(self.delivered.load(SeqCst));
        self.memory.last_posted() > delivered && self.memory.visible_version() > delivered
    }

    fn drain(&self, pending: &mut Pending<V>, listener: &mut dyn FnMut(Delivery<'_, V>)) {
        // Read first: a commit is posted before it is visible, so none up to here can be missed.
        let visible = self.memory.visible_version();
        while let Some(posting) = self.memory.next_posting() {
            if posting.version > pending.last_version {
                pending.last_version = posting.version;
                pending.added_keys += posting.changes.iter().map(added_keys).sum::<i64>();
                pending.postings.push_back(posting);
            }
        }
        while let Some(Posting { version, changes, whole }) =
            pending.postings.pop_front_if(|posting| posting.version <= visible)
        {
            // The commit that follows lost ones is the one that undoes them.
            if !self.losses.contains(version) && !self.losses.contains(version.minus(1)) {
                listener(Delivery { version: version.0, changes: &changes, whole });
            }
        }
        self.delivered.store(visible.0, SeqCst);
    }
}

fn added_keys<V>(change: &Change<V>) -> i64 {
    i64::from(change.value.is_some()) - i64::from(change.was_present)
}
