//! Reservations: how a transaction that keeps losing makes sure that it wins.
//!
//! It takes a ticket and claims every key and span that it reads. A commit that writes a claimed key
//! waits for the claim's release, unless its own ticket is older: then it goes ahead and *breaks* the
//! claim, whose holder runs again. Waiting is always for an older ticket, so there is no deadlock,
//! and the oldest is never broken. Readers neither wait nor are waited for.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::order::AtomicVersion;
use super::queue::Record;
use super::{Footprint, MemoryRef, Reads, Ticket, Value, Version, WriteSet};
use crate::key::{HashedKey, Probe};
use crate::range::Span;
use crate::sync::{AtomicBool, AtomicUsize, Condvar, Mutex, RwLock};

#[derive(Default)]
pub(super) struct Reservations {
    /// The length of `line.claims`. While it is zero, a commit touches nothing else here.
    count: AtomicUsize,
    line: RwLock<Line>,
}

#[derive(Default)]
struct Line {
    /// Oldest first.
    claims: Vec<Arc<Claim>>,
    last_ticket: Ticket,
}

/// What one transaction has reserved.
pub(crate) struct Claim {
    ticket: Ticket,
    /// What its last attempt read, which the next will most likely read again.
    expected: Footprint,
    /// What its last attempt wrote. The reservation owns it, since it may be large.
    intent: Weak<dyn Meets>,
    /// What later attempts read beyond that.
    added: Mutex<Footprint>,
    /// The newest commit that wrote a claimed key. Helpers raise it before the write-back.
    broken_at: AtomicVersion,
    released: AtomicBool,
    /// The tasks that wait for the release, and where the threads that do so sleep.
    waiters: (Mutex<Wakers>, Condvar),
}

/// A task's place among those that wait for a claim. They are woken in this order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WakerId(u64);

#[derive(Default)]
struct Wakers {
    waiting: BTreeMap<WakerId, Waker>,
    last: WakerId,
}

/// What is known about a large commit's writes and one claim. Finding out can take long, so the
/// committer does it once, before its record is in the queue.
#[derive(Clone, Copy)]
pub(super) enum Overlap {
    Found,
    /// None with what the claim expected, nor with so many of the keys that it added.
    NoneIn {
        added_keys: usize,
    },
}

/// What a transaction expects to write.
pub(crate) struct Intent<V> {
    pub writes: WriteSet<V>,
    pub late_keys: Vec<HashedKey>,
}

/// An [`Intent`], whatever the type of its values.
trait Meets: Send + Sync {
    fn meets(&self, footprint: &Footprint) -> bool;
}

impl<V: Value> Meets for Intent<V> {
    fn meets(&self, footprint: &Footprint) -> bool {
        self.late_keys.iter().any(|key| footprint.contains(key.probe()))
            || footprint.meets(&self.writes, 0)
    }
}

impl Claim {
    pub(super) fn ticket(&self) -> Ticket {
        self.ticket
    }

    pub(super) fn is_broken_after(&self, version: Version) -> bool {
        self.broken_at.load(SeqCst) > version
    }

    /// Claims `key`, and returns whether that is new. If so, a commit in flight may have missed it.
    #[inline]
    pub(super) fn add_key(&self, key: Probe<'_>) -> bool {
        if self.expected.contains(key) {
            return false;
        }
        // Even a repeat counts as new: the future that added it may not have caught up yet.
        self.added.lock().add_key(key);
        true
    }

    pub(super) fn expects(&self, span: &Span) -> bool {
        self.expected.covers(span)
    }

    #[inline]
    pub(super) fn expects_key(&self, key: Probe<'_>) -> bool {
        self.expected.has_key(key)
    }

    pub(super) fn add_span(&self, span: Span) {
        self.added.lock().add_spans(vec![span]);
    }

    fn is_met_by<V: Value>(&self, record: &Record<V>) -> bool {
        let Some(backlog) = record.backlog() else {
            return record.meets(&self.expected) || record.meets(&self.added.lock());
        };
        let known = backlog.overlaps.lock().get(&self.ticket).copied();
        let overlap = match known {
            Some(Overlap::Found) => Overlap::Found,
            None if self.expected.meets(&backlog.writes, 0) => Overlap::Found,
            None => self.overlap_of_added(&backlog.writes, 0),
            Some(Overlap::NoneIn { added_keys }) => {
                self.overlap_of_added(&backlog.writes, added_keys)
            }
        };
        backlog.overlaps.lock().insert(self.ticket, overlap);
        matches!(overlap, Overlap::Found)
            || record.late_writes_meet(&self.expected)
            || record.late_writes_meet(&self.added.lock())
    }

    fn overlap_of_added<V>(&self, writes: &WriteSet<V>, cleared_keys: usize) -> Overlap {
        let added = self.added.lock();
        match added.meets(writes, cleared_keys) {
            true => Overlap::Found,
            false => Overlap::NoneIn { added_keys: added.key_count() },
        }
    }

    pub fn is_released(&self) -> bool {
        self.released.load(SeqCst)
    }

    /// Waits for the release, but no longer than `timeout`.
    pub fn wait(&self, timeout: Duration) {
        let mut lock = self.waiters.0.lock();
        if !self.is_released() {
            self.waiters.1.wait_for(&mut lock, timeout);
        }
    }

    /// Has `waker` woken at the release, in place of the one that `id` stands for.
    pub fn poll_released(&self, id: &mut Option<WakerId>, waker: &Waker) -> Poll<()> {
        let wakers = &mut *self.waiters.0.lock();
        if self.is_released() {
            return Poll::Ready(());
        }
        let id = id.get_or_insert_with(|| {
            wakers.last.0 += 1;
            wakers.last
        });
        wakers.waiting.insert(*id, waker.clone());
        Poll::Pending
    }

    pub fn forget_waker(&self, id: WakerId) {
        self.waiters.0.lock().waiting.remove(&id);
    }
}

impl Reservations {
    pub fn cover(&self, key: Probe<'_>) -> bool {
        let has_key = |it: &Arc<Claim>| it.expected.contains(key) || it.added.lock().contains(key);
        self.count.load(SeqCst) > 0 && self.line.read().claims.iter().any(has_key)
    }

    /// The youngest of the older claims that `record` meets. Waiting for the youngest wakes a line of
    /// writers one at a time.
    pub fn blocker<V: Value>(&self, record: &Record<V>) -> Option<Arc<Claim>> {
        if self.count.load(SeqCst) == 0 {
            return None;
        }
        if record.backlog().is_some() {
            // Without the lock, which would keep others from reserving and releasing meanwhile.
            let claims = self.line.read().claims.clone();
            let others = claims.iter().filter(|claim| claim.ticket != record.ticket);
            others.for_each(|claim| _ = claim.is_met_by(record));
        }
        let line = self.line.read();
        let mut older = line.claims.iter().rev().filter(|claim| claim.ticket < record.ticket);
        older.find(|claim| claim.is_met_by(record)).cloned()
    }

    /// Whether `record` may take effect. If so, the younger claims on its keys are broken.
    pub fn admit<V: Value>(&self, record: &Record<V>) -> bool {
        if self.count.load(SeqCst) == 0 {
            return true;
        }
        for claim in &self.line.read().claims {
            if claim.ticket != record.ticket && claim.is_met_by(record) {
                if claim.ticket < record.ticket {
                    return false;
                }
                claim.broken_at.raise(record.stamp.version);
            }
        }
        true
    }
}

/// A transaction's place in line. Dropping it releases the claim, however the transaction ended.
pub(crate) struct Reservation<V: Value> {
    memory: MemoryRef<V>,
    claim: Arc<Claim>,
    intent: Arc<Intent<V>>,
    /// The older claims whose holders are about to write what this one expects to read.
    ahead: Vec<Arc<Claim>>,
}

impl<V: Value> Reservation<V> {
    /// Reserves `reads` for a transaction that has this `intent`.
    pub fn new(memory: &MemoryRef<V>, reads: &Reads, intent: Arc<Intent<V>>) -> Self {
        let expected = reads.footprint();
        let mut line = memory.reservations.line.write();
        let mut ahead = line.claims.clone();
        let claim = Arc::new(Claim {
            ticket: line.last_ticket.next(),
            expected,
            intent: Arc::downgrade(&intent) as _,
            added: Mutex::default(),
            broken_at: AtomicVersion::default(),
            released: AtomicBool::new(false),
            waiters: Default::default(),
        });
        line.last_ticket = claim.ticket;
        line.claims.push(Arc::clone(&claim));
        memory.reservations.count.store(line.claims.len(), SeqCst);
        drop(line);
        ahead.retain(|older| older.intent.upgrade().is_some_and(|it| it.meets(&claim.expected)));
        Self { memory: memory.clone(), claim, intent, ahead }
    }

    pub fn claim(&self) -> &Arc<Claim> {
        &self.claim
    }

    pub fn intent(&self) -> Arc<Intent<V>> {
        Arc::clone(&self.intent)
    }

    /// An older claim whose holder would break this one, so that it is not worth starting yet.
    pub fn next_ahead(&mut self) -> Option<Arc<Claim>> {
        while self.ahead.pop_if(|older| older.is_released()).is_some() {}
        self.ahead.last().cloned()
    }
}

impl<V: Value> Drop for Reservation<V> {
    fn drop(&mut self) {
        // Reserved reads leave no marks of their own, since the claim has protected them until now.
        if let Some(marks) = &self.memory.read_marks {
            marks.mark_everything(self.memory.version());
        }
        let mut line = self.memory.reservations.line.write();
        line.claims.retain(|claim| claim.ticket != self.claim.ticket);
        self.memory.reservations.count.store(line.claims.len(), SeqCst);
        drop(line);
        self.claim.released.store(true, SeqCst);
        let waiting = std::mem::take(&mut self.claim.waiters.0.lock().waiting);
        self.claim.waiters.1.notify_all();
        waiting.into_values().for_each(Waker::wake);
    }
}
