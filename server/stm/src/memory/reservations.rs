//! Reservations: how a transaction that keeps losing makes sure that it wins.
//!
//! It takes a ticket and claims every key and span that it reads. A commit that writes a claimed key
//! waits for the claim's release, unless its own ticket is older: then it goes ahead and *breaks* the
//! claim, whose holder runs again. Waiting is always for an older ticket, so there is no deadlock,
//! and the oldest is never broken. Readers neither wait nor are waited for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::queue::Record;
use super::reads::Footprint;
use super::{Memory, Reads, Value, Write};
use crate::key::{HashSet, HashedKey, Probe};
use crate::range::{Span, SpanSet};
use crate::sync::{AtomicBool, AtomicU64, AtomicUsize, Condvar, Mutex, RwLock};

/// The ticket of a transaction that has none: younger than every claim.
pub(super) const NO_TICKET: u64 = u64::MAX;
/// The ticket of the store's own commits: older than every claim.
pub(super) const FIRST_IN_LINE: u64 = 0;
/// Beyond this many, the spans that a claim has added are worth a sort, and are merged.
const MAX_RECENT_SPANS: usize = 64;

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
    last_ticket: u64,
}

/// What one transaction has reserved.
pub(crate) struct Claim {
    ticket: u64,
    /// What its last attempt read, which the next will most likely read again.
    expected: Footprint,
    /// What its last attempt wrote.
    intended: Vec<HashedKey>,
    /// What later attempts read beyond that.
    added: Mutex<Added>,
    /// The newest commit that wrote a claimed key. Helpers raise it before the write-back.
    broken_at: AtomicU64,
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

#[derive(Default)]
struct Added {
    keys: HashSet,
    merged_spans: SpanSet,
    recent_spans: Vec<Span>,
}

impl Claim {
    pub(super) fn ticket(&self) -> u64 {
        self.ticket
    }

    pub(super) fn is_broken_after(&self, version: u64) -> bool {
        self.broken_at.load(SeqCst) > version
    }

    /// Claims `key`, and returns whether that is new. If so, a commit in flight may have missed it.
    #[inline]
    pub(super) fn add_key(&self, key: Probe<'_>) -> bool {
        if self.expected.contains(key) {
            return false;
        }
        // Even a repeat counts as new: the future that added it may not have caught up yet.
        self.added.lock().keys.insert(key.hash);
        true
    }

    pub(super) fn expects(&self, span: &Span) -> bool {
        self.expected.spans.covers(span)
    }

    pub(super) fn add_span(&self, span: Span) {
        let added = &mut *self.added.lock();
        added.recent_spans.push(span);
        if added.recent_spans.len() > MAX_RECENT_SPANS {
            let mut spans = std::mem::take(&mut added.merged_spans).into_spans();
            spans.append(&mut added.recent_spans);
            added.merged_spans = SpanSet::new(spans);
        }
    }

    fn covers_any<'w, V: 'w>(&self, writes: impl Iterator<Item = &'w Write<V>>) -> bool {
        let added = self.added.lock();
        writes.map(|write| write.key.probe()).any(|key| {
            self.expected.contains(key)
                || added.keys.contains(&key.hash)
                || added.merged_spans.contains(key.bytes)
                || added.recent_spans.iter().any(|span| span.contains(key.bytes))
        })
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
    /// The youngest claim older than `ticket` that covers one of `writes`. Waiting for the youngest
    /// wakes a line of writers one at a time.
    pub fn blocker<'w, V: 'w>(
        &self,
        ticket: u64,
        writes: impl Iterator<Item = &'w Write<V>> + Clone,
    ) -> Option<Arc<Claim>> {
        if self.count.load(SeqCst) == 0 {
            return None;
        }
        let line = self.line.read();
        let mut older = line.claims.iter().rev().filter(|claim| claim.ticket < ticket);
        older.find(|claim| claim.covers_any(writes.clone())).cloned()
    }

    /// Whether `record` may take effect. If so, the younger claims on its keys are broken.
    pub fn admit<V>(&self, record: &Record<V>) -> bool {
        if self.count.load(SeqCst) == 0 {
            return true;
        }
        for claim in &self.line.read().claims {
            if claim.ticket != record.ticket && claim.covers_any(record.writes()) {
                if claim.ticket < record.ticket {
                    return false;
                }
                claim.broken_at.fetch_max(record.stamp.version, SeqCst);
            }
        }
        true
    }
}

/// A transaction's place in line. Dropping it releases the claim, however the transaction ended.
pub(crate) struct Reservation<V: Value> {
    memory: Arc<Memory<V>>,
    claim: Arc<Claim>,
    /// The older claims whose holders are about to write what this one expects to read.
    ahead: Vec<Arc<Claim>>,
}

impl<V: Value> Reservation<V> {
    /// Reserves `reads` for a transaction that expects to write `intended`.
    pub fn new(memory: &Arc<Memory<V>>, reads: &Reads, intended: Vec<HashedKey>) -> Self {
        let expected = reads.footprint();
        let mut line = memory.reservations.line.write();
        let mut ahead = line.claims.clone();
        let claim = Arc::new(Claim {
            ticket: line.last_ticket + 1,
            expected,
            intended,
            added: Mutex::default(),
            broken_at: AtomicU64::new(0),
            released: AtomicBool::new(false),
            waiters: Default::default(),
        });
        line.last_ticket += 1;
        line.claims.push(Arc::clone(&claim));
        memory.reservations.count.store(line.claims.len(), SeqCst);
        drop(line);
        ahead.retain(|older| older.intended.iter().any(|key| claim.expected.contains(key.probe())));
        Self { memory: Arc::clone(memory), claim, ahead }
    }

    pub fn claim(&self) -> &Arc<Claim> {
        &self.claim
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
