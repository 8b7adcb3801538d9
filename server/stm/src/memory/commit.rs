//! The lock-free commit.
//!
//! A committer finishes whatever record it finds in the queue, validates its reads against the
//! result, and appends its own record with one compare-and-swap. If that fails, another commit got
//! in, and only that one remains to be checked. Every step of finishing a record may be repeated by
//! any thread, so a committer that stalls anywhere holds up nobody. Finishing is always quick, because
//! a large commit leaves its write-back to the `backlog`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::backdating::{ReadMarks, ReadSummary};
use super::backlog::{LARGEST_SMALL_COMMIT, WriteBack};
use super::paths::Path;
#[cfg(test)]
use super::pause::{self, Step};
use super::queue::{Body, Record};
use super::registry::Lease;
use super::validation::Validation;
use super::vbox::Stamp;
use super::{
    Claim, Memory, MemoryRef, Reads, Reservation, Snapshot, Ticket, Value, Version, Write, WriteSet,
};
use crate::sync::{Guard, pin};

/// What a transaction asks to commit.
pub(crate) struct Proposal<'a, V: Value> {
    pub snapshot: &'a Snapshot<V>,
    pub reads: &'a Reads,
    pub writes: &'a WriteSet<V>,
    /// Makes the writes whose values depend on the version. It may be called more than once.
    pub late_writes: &'a dyn Fn(Version) -> Vec<Write<V>>,
    /// The transaction's place in line, if it has one.
    pub reservation: Option<&'a Reservation<V>>,
    /// Whether the transaction follows the trail.
    pub is_following: bool,
    /// Whether it has time to finish a large commit that gets ahead of it, if it is large itself.
    pub may_help_large: bool,
    /// Whether it read a key that has a deadline. It must not be backdated past that key's expiry.
    pub has_read_deadline: bool,
}

/// Why a proposal was not committed. Nothing was written.
pub(crate) enum Refusal {
    /// What it read has changed.
    Conflict,
    /// It writes a key that an older transaction has reserved.
    Reserved(Arc<Claim>),
    /// It is large, and the last large commit is not yet written back.
    BacklogAhead,
    /// The log has failed.
    Unwritable,
}

pub(crate) struct Receipt<V: Value> {
    pub version: Version,
    pub backdated: bool,
    /// What a large commit has left to do.
    pub write_back: Option<WriteBack<V>>,
}

impl<V: Value> Proposal<'_, V> {
    pub(super) fn is_large(&self) -> bool {
        self.writes.len() > LARGEST_SMALL_COMMIT
    }
}

impl<V: Value> MemoryRef<V> {
    /// Returns the version of a commit that was the last at some time during the call.
    pub fn finish_commit_in_flight(&self) -> Version {
        self.catch_up(Snapshot::new(self).lease(), &pin()).stamp.version
    }
}

impl<V: Value> Memory<V> {
    pub fn commit(&self, proposal: &Proposal<'_, V>) -> Result<Receipt<V>, Refusal> {
        let guard = &pin();
        let lease = proposal.snapshot.lease();
        let ticket = proposal.reservation.map_or(Ticket::NONE, |own| own.claim().ticket());
        let mut validation = Validation::new(self, proposal);
        let mut write_back = None;
        // The caller can watch its time limit while it helps, and there is no validation to lose yet.
        if proposal.is_large() && self.backlogs.current(Version::NEWEST, guard).is_some() {
            return Err(Refusal::BacklogAhead);
        }
        loop {
            let last = self.catch_up(lease, guard);
            // Asked after `last` is known, so no refused record can follow the commit that undoes
            // the others. It would take a version that a replica needs.
            if self.outbox.refuses(ticket) || self.outbox.is_outdated(lease.version()) {
                return Err(Refusal::Unwritable);
            }
            let overtaken_at = validation.advance(last, guard)?;
            #[cfg(test)]
            pause::at(Step::Validated);

            let version = last.stamp.version.next();
            let stamp = Stamp { version, visible_from: overtaken_at.unwrap_or(version) };
            let body = if proposal.is_large() {
                let prepare = || WriteBack::new(proposal.snapshot.memory(), proposal.writes);
                let prepared: &WriteBack<V> = write_back.get_or_insert_with(prepare);
                Body::Large(Arc::downgrade(prepared.backlog()))
            } else {
                Body::Small(proposal.writes.clone())
            };
            let mut record = Record::new(stamp, ticket, body, (proposal.late_writes)(version));
            record.reads = self.read_marks.as_ref().map(|_| ReadSummary::of(proposal.reads));
            // The helpers' verdict is the one that counts; asking first saves a wasted version.
            if record.is_backdated() && !self.may_backdate(&record, guard) {
                return Err(Refusal::Conflict);
            }
            if let Some(blocker) = self.reservations.blocker(&record) {
                return Err(Refusal::Reserved(blocker));
            }
            self.make_way(&record, proposal.may_help_large, guard)?;

            let marks = self.read_marks.as_ref().filter(|_| record.is_backdated());
            let _announcement = marks.map(ReadMarks::announce);
            let Some(record) = last.append(record) else { continue };
            #[cfg(test)]
            pause::at(Step::Appended);
            self.finish_next(last, lease, guard);
            if record.is_accepted() {
                let write_back = write_back.map(|write_back| write_back.ordered_at(version));
                return Ok(Receipt { version, backdated: record.is_backdated(), write_back });
            }
        }
    }

    /// Sees to it that no key of `record` is still in the backlog, so that each box gets its versions
    /// in order. A new backlog comes only with a new record, which would make the append fail.
    #[inline]
    fn make_way(
        &self,
        record: &Record<V>,
        may_help_large: bool,
        guard: &Guard,
    ) -> Result<(), Refusal> {
        if self.backlogs.current(Version::NEWEST, guard).is_none() {
            return Ok(());
        }
        let Some(writes) = record.small_writes() else {
            Path::BacklogAhead.take();
            while may_help_large && self.help_any_backlog() {}
            return may_help_large.then_some(()).ok_or(Refusal::BacklogAhead);
        };
        for write in writes {
            self.write_back_key(&write.key.key, Version::NEWEST, guard);
        }
        Ok(())
    }

    /// Commits, whatever is reserved or refused, at a version no lower than `floor`. However large
    /// `writes` is, it is written back in the queue.
    pub fn commit_unconditionally(
        &self,
        snapshot: &Snapshot<V>,
        writes: &WriteSet<V>,
        floor: Version,
    ) -> Version {
        let (lease, guard) = (snapshot.lease(), &pin());
        loop {
            let last = self.catch_up(lease, guard);
            while self.help_any_backlog() {}
            let stamp = Stamp::at(floor.max(last.stamp.version.next()));
            let body = Body::Small(writes.clone());
            if last.append(Record::new(stamp, Ticket::FIRST_IN_LINE, body, Vec::new())).is_some() {
                self.finish_next(last, lease, guard);
                return stamp.version;
            }
        }
    }

    /// Finishes the record that is in flight, if any, and returns a finished record that was the
    /// last at some time during the call.
    pub(super) fn catch_up<'g>(&'g self, lease: &Lease, guard: &'g Guard) -> &'g Record<V> {
        let finished = self.queue.finished(guard);
        // Records are appended only to a finished one, so at most one is in flight.
        let Some(next) = finished.next() else { return finished };
        self.finish_next(finished, lease, guard);
        next
    }

    /// Judges, applies and publishes the record after `finished`.
    pub(super) fn finish_next(&self, finished: &Record<V>, lease: &Lease, guard: &Guard) {
        let record = finished.next().expect("the caller saw a record there");
        // Past this test the lease is older than the record, which `write_back` relies on.
        if self.registry.clock() < record.stamp.version {
            if record.decide(|| self.judge(record, guard)) {
                #[cfg(test)]
                pause::at(Step::Accepted);
                self.apply(record, lease, guard);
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

    /// The late writes go first, because of two writes with one version the first stays.
    #[inline]
    fn apply(&self, record: &Record<V>, lease: &Lease, guard: &Guard) {
        let stamp = record.stamp;
        self.post_to_feed(record, lease, guard);
        self.trail.note(record);
        self.read_marks.iter().for_each(|marks| marks.mark_commit(record));
        let write_back = |writes: &[Write<V>]| {
            writes.iter().for_each(|write| self.written.raise(write.key.hash, stamp.version));
            self.write_back(writes, stamp, lease, guard);
        };
        record.late_writes().chunks(1).for_each(write_back);
        match record.backlog() {
            Some(backlog) => {
                self.written.raise_all(stamp.version);
                self.backlogs.post(stamp.version, backlog, guard);
            }
            None => record.with_writes(|all| all.pieces().iter().for_each(|it| write_back(it))),
        }
    }

    /// Puts `sorted` in the boxes. `lease` is older than the commit.
    #[inline]
    pub(super) fn write_back(
        &self,
        sorted: &[Write<V>],
        stamp: Stamp,
        lease: &Lease,
        guard: &Guard,
    ) {
        let live_change = self.index.write_back(sorted, stamp, lease, guard);
        if live_change != 0 {
            self.live_keys.fetch_add(live_change, Relaxed);
        }
    }
}
