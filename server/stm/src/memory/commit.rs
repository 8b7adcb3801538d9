//! The lock-free commit.
//!
//! A committer finishes whatever record it finds in the queue, validates its reads against the
//! result, and appends its own record with one compare-and-swap. If that fails, another commit got
//! in, and only that one remains to be checked. Every step of finishing a record may be repeated by
//! any thread, so a committer that stalls anywhere holds up nobody.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backdating::{ReadMarks, ReadSummary};
#[cfg(test)]
use super::pause::{self, Step};
use super::queue::Record;
use super::registry::Lease;
use super::reservations::NO_TICKET;
use super::validation::Validation;
use super::vbox::Stamp;
use super::{Claim, Memory, Reads, Reservation, Snapshot, Value, Write};
use crate::sync::{Guard, pin};

/// Writing back more than this many keys takes a millisecond or so.
pub(super) const LARGE_COMMIT: usize = 4096;

/// What a transaction asks to commit.
pub(crate) struct Proposal<'a, V: Value> {
    pub snapshot: &'a Snapshot<V>,
    pub reads: &'a Reads,
    pub writes: &'a Arc<Vec<Write<V>>>,
    /// Makes the writes whose values depend on the version. It may be called more than once.
    pub late_writes: &'a dyn Fn(u64) -> Vec<Write<V>>,
    /// The transaction's place in line, if it has one.
    pub reservation: Option<&'a Reservation<V>>,
    pub may_help_large: bool,
}

/// Why a proposal was not committed. Nothing was written.
pub(crate) enum Refusal {
    /// What it read has changed.
    Conflict,
    /// It writes a key that an older transaction has reserved.
    Reserved(Arc<Claim>),
    /// A large commit is ahead of it.
    Busy,
    /// The log has failed.
    Unwritable,
}

pub(crate) struct Receipt {
    pub version: u64,
    pub backdated: bool,
}

impl<V: Value> Memory<V> {
    pub fn commit(&self, proposal: &Proposal<'_, V>) -> Result<Receipt, Refusal> {
        let guard = &pin();
        let lease = proposal.snapshot.lease();
        let ticket = proposal.reservation.map_or(NO_TICKET, |own| own.claim().ticket());
        let mut validation = Validation::new(self, proposal);
        loop {
            if self.outbox.refuses(ticket) {
                return Err(Refusal::Unwritable);
            }
            let last = self.catch_up(lease, proposal.may_help_large, guard).ok_or(Refusal::Busy)?;
            let overtaken_at = validation.advance(last, guard)?;
            #[cfg(test)]
            pause::at(Step::Validated);

            let version = last.stamp.version + 1;
            let stamp = Stamp { version, visible_from: overtaken_at.unwrap_or(version) };
            let late_writes = (proposal.late_writes)(version);
            let mut record = Record::new(stamp, ticket, Arc::clone(proposal.writes), late_writes);
            record.reads = self.read_marks.as_ref().map(|_| ReadSummary::of(proposal.reads));
            // The helpers' verdict is the one that counts; asking first saves a wasted version.
            if record.is_backdated() && !self.may_backdate(&record, guard) {
                return Err(Refusal::Conflict);
            }
            if let Some(blocker) = self.reservations.blocker(ticket, record.writes()) {
                return Err(Refusal::Reserved(blocker));
            }

            let marks = self.read_marks.as_ref().filter(|_| record.is_backdated());
            let _announcement = marks.map(ReadMarks::announce);
            let Some(record) = last.append(record) else { continue };
            #[cfg(test)]
            pause::at(Step::Appended);
            self.finish_next(last, lease, guard);
            if record.is_accepted() {
                return Ok(Receipt { version, backdated: record.is_backdated() });
            }
        }
    }

    /// Finishes the record that is in flight, if any, and returns a finished record that was the
    /// last at some time during the call. Gives `None` rather than help a large one, if told to.
    pub(super) fn catch_up<'g>(
        &'g self,
        lease: &Lease,
        may_help_large: bool,
        guard: &'g Guard,
    ) -> Option<&'g Record<V>> {
        let finished = self.queue.finished(guard);
        // Records are appended only to a finished one, so at most one is in flight.
        let Some(next) = finished.next() else { return Some(finished) };
        if next.len() > LARGE_COMMIT && !may_help_large {
            return None;
        }
        self.finish_next(finished, lease, guard);
        Some(next)
    }

    /// Judges, writes back and publishes the record after `finished`.
    pub(super) fn finish_next(&self, finished: &Record<V>, lease: &Lease, guard: &Guard) {
        let record = finished.next().expect("the caller saw a record there");
        // Past this test the lease is older than the record, which `write_back` relies on.
        if self.registry.clock() < record.stamp.version {
            if record.decide(|| self.judge(record, guard)) {
                #[cfg(test)]
                pause::at(Step::Accepted);
                self.post_to_feed(record, lease, guard);
                self.read_marks.iter().for_each(|marks| marks.mark_commit(record));
                record
                    .writes()
                    .for_each(|write| self.written.raise(write.key.hash, record.stamp.version));
                let live_change =
                    self.index.write_back(record.writes(), record.stamp, lease, guard);
                if live_change != 0 {
                    self.live_keys.fetch_add(live_change, Relaxed);
                }
            }
            #[cfg(test)]
            pause::at(Step::WrittenBack);
            self.registry.publish(record.stamp.version);
        }
        #[cfg(test)]
        pause::at(Step::Published);
        if self.queue.pass(finished, guard) {
            self.outbox.post(record);
        }
    }

    /// Judging a record after it is in the queue closes two races. A reader that reserves or marks a
    /// key and then looks at the queue either finds the record and finishes it, or is seen here.
    fn judge(&self, record: &Record<V>, guard: &Guard) -> bool {
        // Claims come first, because a reservation leaves its marks before it gives up its claim.
        !self.outbox.refuses(record.ticket)
            && self.reservations.admit(record)
            && (!record.is_backdated() || self.may_backdate(record, guard))
    }
}
