//! The commit queue: a linked list of records, to which one compare-and-swap appends.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use super::backdating::ReadSummary;
use super::backlog::Backlog;
use super::vbox::Stamp;
use super::{Footprint, Ticket, Value, Version, Write, WriteSet};
use crate::sync::{AtomicPtr, AtomicU8, Guard};

/// Passed records are retired this many at a time, and by the collector when commits pause.
const RETIRED_TOGETHER: u64 = 64;

const UNDECIDED: u8 = 0;
const ACCEPTED: u8 = 1;
const REFUSED: u8 = 2;

/// A commit. It holds all that another thread needs to finish it.
pub(super) struct Record<V: Value> {
    pub stamp: Stamp,
    /// Its rank against reservations: it must yield to those with older tickets.
    pub ticket: Ticket,
    /// What it read, if commits may be backdated.
    pub reads: Option<ReadSummary>,
    body: Body<V>,
    /// Writes whose values depend on the version.
    late_writes: Vec<Write<V>>,
    /// Set once, by the first helper to judge the record.
    verdict: AtomicU8,
    /// Set once, by the committer of the next record.
    next: AtomicPtr<Record<V>>,
}

pub(super) enum Body<V: Value> {
    /// Written back before the version is published.
    Small(WriteSet<V>),
    /// Written back after that. The last record stays in the queue until the next commit, which is
    /// too long to keep so much. The backlog outlives every guard that was pinned before its record
    /// was passed, and no other asks for it.
    Large(Weak<Backlog<V>>),
}

impl<V: Value> Record<V> {
    pub fn new(stamp: Stamp, ticket: Ticket, body: Body<V>, late_writes: Vec<Write<V>>) -> Self {
        let (verdict, next) = (AtomicU8::new(UNDECIDED), AtomicPtr::new(ptr::null_mut()));
        Self { stamp, ticket, reads: None, body, late_writes, verdict, next }
    }

    #[inline]
    pub fn with_writes<R>(&self, use_writes: impl FnOnce(&WriteSet<V>) -> R) -> R {
        match &self.body {
            Body::Small(writes) => use_writes(writes),
            Body::Large(_) => use_writes(&self.backlog().expect("the record is large").writes),
        }
    }

    /// They override the other writes. Where a key stands twice among them, the first wins.
    pub fn late_writes(&self) -> &[Write<V>] {
        &self.late_writes
    }

    /// The late writes and then the others, unless the record is large.
    #[inline]
    pub fn small_writes(&self) -> Option<impl Iterator<Item = &Write<V>>> {
        let Body::Small(writes) = &self.body else { return None };
        Some(self.late_writes.iter().chain(writes.iter()))
    }

    #[inline]
    pub fn backlog(&self) -> Option<Arc<Backlog<V>>> {
        let Body::Large(backlog) = &self.body else { return None };
        Some(backlog.upgrade().expect("a backlog outlives the guards that may ask for it"))
    }

    /// How many writes the record itself keeps.
    pub fn len(&self) -> usize {
        self.late_writes.len() + if let Body::Small(writes) = &self.body { writes.len() } else { 0 }
    }

    /// Whether it writes something in `footprint`.
    pub fn meets(&self, footprint: &Footprint) -> bool {
        self.late_writes_meet(footprint) || self.with_writes(|writes| footprint.meets(writes, 0))
    }

    pub fn late_writes_meet(&self, footprint: &Footprint) -> bool {
        self.late_writes.iter().any(|write| footprint.contains(write.key.probe()))
    }

    /// The records after this one, as far as the one of version `last`.
    pub fn successors_up_to(&self, last: Version) -> impl Iterator<Item = &Self> {
        std::iter::successors(self.next(), |record| record.next())
            .take_while(move |record| record.stamp.version <= last)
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

pub(super) struct Queue<V: Value> {
    /// The newest record that is applied and published. Any helper moves it on.
    finished: CachePadded<AtomicPtr<Record<V>>>,
    /// The oldest record that is not retired; never beyond `finished`.
    oldest: AtomicPtr<Record<V>>,
}

impl<V: Value> Queue<V> {
    pub fn new() -> Self {
        let (stamp, body) = (Stamp::at(Version::ORIGIN), Body::Small(WriteSet::default()));
        let origin = Record::new(stamp, Ticket::FIRST_IN_LINE, body, Vec::new());
        let origin = Box::into_raw(Box::new(origin));
        Self { finished: CachePadded::new(AtomicPtr::new(origin)), oldest: AtomicPtr::new(origin) }
    }

    pub fn finished<'g>(&'g self, _: &'g Guard) -> &'g Record<V> {
        // SAFETY: the pointer is never null, and a passed record is freed only after the guard.
        unsafe { &*self.finished.load(SeqCst) }
    }

    /// The oldest record that can still be read.
    pub fn oldest<'g>(&'g self, _: &'g Guard) -> &'g Record<V> {
        // SAFETY: the pointer is never null, and a retired record is freed only after the guard.
        unsafe { &*self.oldest.load(SeqCst) }
    }

    /// Moves on from `record`, whose successor is now published, and returns true, unless
    /// another helper has.
    pub fn pass(&self, record: &Record<V>, guard: &Guard) -> bool {
        let next = record.next.load(Acquire);
        assert!(!next.is_null(), "the last record is never passed");
        let old = ptr::from_ref(record).cast_mut();
        if self.finished.compare_exchange(old, next, SeqCst, SeqCst).is_err() {
            return false;
        }
        let ends_batch = record.stamp.version.next().0.is_multiple_of(RETIRED_TOGETHER);
        if ends_batch || record.len() > super::backlog::LARGEST_SMALL_COMMIT {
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

impl<V: Value> Drop for Queue<V> {
    fn drop(&mut self) {
        let mut link = self.oldest.load(Acquire);
        while !link.is_null() {
            // SAFETY: nobody else can reach the queue, and it owns the records that are linked.
            link = unsafe { Box::from_raw(link) }.next.load(Acquire);
        }
    }
}
