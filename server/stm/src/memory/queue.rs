//! The commit queue: a linked list of records, to which one compare-and-swap appends.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};

use crossbeam_utils::CachePadded;

use super::Value;
use super::backdating::ReadSummary;
use super::vbox::Stamp;
use super::writes::Write;
use crate::sync::{AtomicPtr, AtomicU8, Guard};

/// Passed records are retired this many at a time, and by the collector when commits pause.
const RETIRED_TOGETHER: u64 = 64;

const UNDECIDED: u8 = 0;
const ACCEPTED: u8 = 1;
const REFUSED: u8 = 2;

/// A commit. It holds all that another thread needs to finish it.
pub(super) struct Record<V> {
    pub stamp: Stamp,
    /// Its rank against reservations: it must yield to those with lower tickets.
    pub ticket: u64,
    /// What it read, if commits may be backdated.
    pub reads: Option<ReadSummary>,
    writes: Arc<Vec<Write<V>>>,
    /// Writes whose values depend on the version.
    late_writes: Vec<Write<V>>,
    /// Set once, by the first helper to judge the record.
    verdict: AtomicU8,
    /// Set once, by the committer of the next record.
    next: AtomicPtr<Record<V>>,
}

impl<V> Record<V> {
    pub fn new(
        stamp: Stamp,
        ticket: u64,
        writes: Arc<Vec<Write<V>>>,
        late_writes: Vec<Write<V>>,
    ) -> Self {
        let (verdict, next) = (AtomicU8::new(UNDECIDED), AtomicPtr::new(ptr::null_mut()));
        Self { stamp, ticket, reads: None, writes, late_writes, verdict, next }
    }

    /// Where a key stands twice, the first wins.
    pub fn writes(&self) -> impl Iterator<Item = &Write<V>> + Clone {
        self.late_writes.iter().chain(self.writes.iter())
    }

    /// The writes, and the late writes.
    pub fn parts(&self) -> (&Arc<Vec<Write<V>>>, &[Write<V>]) {
        (&self.writes, &self.late_writes)
    }

    pub fn len(&self) -> usize {
        self.late_writes.len() + self.writes.len()
    }

    pub fn is_backdated(&self) -> bool {
        self.stamp.visible_from < self.stamp.version
    }

    /// Whether the record takes effect. All helpers get the answer of the first to finish judging.
    pub fn decide(&self, judge: impl FnOnce() -> bool) -> bool {
        if self.verdict.load(Acquire) == UNDECIDED {
            let verdict = if judge() { ACCEPTED } else { REFUSED };
            let _ = self.verdict.compare_exchange(UNDECIDED, verdict, AcqRel, Acquire);
        }
        self.is_accepted()
    }

    pub fn is_accepted(&self) -> bool {
        self.verdict.load(Acquire) == ACCEPTED
    }

    pub fn next(&self) -> Option<&Self> {
        // SAFETY: records are unlinked in order, so the next outlives any guard that reached this one.
        unsafe { self.next.load(SeqCst).as_ref() }
    }

    /// Makes `record` the next, unless there is one already.
    pub fn append(&self, record: Self) -> Option<&Self> {
        let record = Box::into_raw(Box::new(record));
        if self.next.compare_exchange(ptr::null_mut(), record, SeqCst, SeqCst).is_err() {
            // SAFETY: the exchange failed, so the record was never shared.
            drop(unsafe { Box::from_raw(record) });
            return None;
        }
        self.next()
    }
}

pub(super) struct Queue<V> {
    /// The newest record that is wholly written back. Any helper moves it on.
    finished: CachePadded<AtomicPtr<Record<V>>>,
    /// The oldest record that is not retired; never beyond `finished`.
    oldest: AtomicPtr<Record<V>>,
}

impl<V: Value> Queue<V> {
    pub fn new() -> Self {
        let origin =
            Record::new(Stamp { version: 0, visible_from: 0 }, 0, Arc::default(), Vec::new());
        let origin = Box::into_raw(Box::new(origin));
        Self { finished: CachePadded::new(AtomicPtr::new(origin)), oldest: AtomicPtr::new(origin) }
    }

    pub fn finished<'g>(&'g self, _: &'g Guard) -> &'g Record<V> {
        // SAFETY: the pointer is never null, and a passed record is freed only after the guard.
        unsafe { &*self.finished.load(SeqCst) }
    }

    /// Moves on from `record`, whose successor is now written back, and returns true, unless
    /// another helper has.
    pub fn pass(&self, record: &Record<V>, guard: &Guard) -> bool {
        let next = record.next.load(Acquire);
        assert!(!next.is_null(), "the last record is never passed");
        let old = ptr::from_ref(record).cast_mut();
        if self.finished.compare_exchange(old, next, SeqCst, SeqCst).is_err() {
            return false;
        }
        let ends_batch = (record.stamp.version + 1).is_multiple_of(RETIRED_TOGETHER);
        if ends_batch || record.len() > super::commit::LARGE_COMMIT {
            self.retire_passed(guard);
        }
        true
    }

    /// Has the passed records freed. They wait in the queue rather than in a thread's own bag of
    /// garbage, where an idle thread would keep their values, however large, for good.
    pub fn retire_passed(&self, guard: &Guard) {
        let (first, end) = (self.oldest.load(SeqCst), self.finished.load(SeqCst));
        if first == end || self.oldest.compare_exchange(first, end, SeqCst, SeqCst).is_err() {
            return;
        }
        // SAFETY: the exchange gave this thread the records before `end`, which only guards that
        // are pinned now can still reach. `V` is `Send` and `'static`.
        unsafe {
            guard.defer_unchecked(move || {
                let mut link = first;
                while link != end {
                    link = Box::from_raw(link).next.load(Acquire);
                }
            });
        }
        guard.flush();
    }
}

impl<V> Drop for Queue<V> {
    fn drop(&mut self) {
        let mut link = self.oldest.load(Acquire);
        while !link.is_null() {
            // SAFETY: nobody else can reach the queue, and it owns the records that are linked.
            link = unsafe { Box::from_raw(link) }.next.load(Acquire);
        }
    }
}
