//! The top level of a transaction: committing it, and trying again until it has.
//!
//! It starts optimistically. After a conflict it is repaired: replayed on a newer snapshot, with the
//! memos of the futures whose reads still hold. If it keeps losing, it reserves what it reads, and
//! from then on only an older reservation can make it run again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Txn;
use super::poll::LONGEST_NAP;
use super::run::{Finished, Setting};
use crate::error::{Error, Result};
use crate::futures::{Crew, View};
use crate::key::HashedKey;
use crate::memory::{Claim, Proposal, Reads, Refusal, Reservation, Snapshot, Value, Write};
use crate::options::{Committed, Options, Stats};

/// Any transaction reserves after this many conflicts.
const OPTIMISTIC_ATTEMPTS: u64 = 2;
/// An attempt this long reserves after its first conflict, unless a repair is likely to succeed.
const LONG_ATTEMPT: Duration = Duration::from_millis(2);
/// A repair is likely to succeed if no more than this many others committed during the attempt.
const QUIET_COMMITS: u64 = 16;
/// A writer that is held up this often takes a ticket, so that later reservations cannot starve it.
const WAITS_BEFORE_TICKET: u32 = 2;
/// A short transaction's reservation is over in less time than it takes to go to sleep.
const SPINS_BEFORE_WAIT: u32 = 1000;

/// What a transaction has learnt from losing.
pub(crate) struct Setback {
    conflicts: u64,
    must_reserve: bool,
    reads: Reads,
    intended: Vec<HashedKey>,
}

pub(crate) struct Attempts<'a, V: Value> {
    crew: &'a Arc<Crew<V>>,
    options: &'a Options,
    setback: Option<Box<Setback>>,
    reservation: Option<Reservation<V>>,
}

impl<'a, V: Value> Attempts<'a, V> {
    pub fn new(crew: &'a Arc<Crew<V>>, options: &'a Options) -> Self {
        let setback = options.control.as_ref().and_then(|control| control.swap_setback(None));
        Self { crew, options, setback, reservation: None }
    }

    pub fn transact<T>(
        mut self,
        body: &mut dyn FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Committed<T>> {
        let result = self.try_until_committed(body);
        if let (Err(Error::OverBudget | Error::WouldWait), Some(control)) =
            (&result, &self.options.control)
        {
            control.swap_setback(self.setback.take());
        }
        result
    }

    fn try_until_committed<T>(
        &mut self,
        body: &mut dyn FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Committed<T>> {
        let (engine, mut history) = (&self.crew.engine, None);
        loop {
            let view = View::of(self.take_snapshot()?);
            let (started, version) = (Instant::now(), view.snapshot().version());
            self.options.check(started)?;
            let setting = Setting::top_level(self.crew, Some(started));
            let mut finished = match setting.run(view, &mut history, body) {
                Ok(finished) => finished,
                Err(Error::Stale) => {
                    self.count_conflict();
                    continue;
                }
                Err(interrupt) => return Err(interrupt),
            };
            match self.commit(&mut finished) {
                Ok((version, stats)) => {
                    return finished.result.map(|value| Committed { value, version, stats });
                }
                Err(Error::Conflict) => {}
                Err(interrupt) => return Err(interrupt),
            }
            let is_repairable =
                finished.effects.futures > 0 && engine.memory.version() - version <= QUIET_COMMITS;
            let conflicts = self.count_conflict();
            self.setback = Some(Box::new(Setback {
                conflicts,
                must_reserve: conflicts >= OPTIMISTIC_ATTEMPTS
                    || (!is_repairable && started.elapsed() >= LONG_ATTEMPT),
                intended: written_keys(&finished),
                reads: finished.observed.stored,
            }));
            engine.counters.repairs.fetch_add(u64::from(history.is_some()), Relaxed);
        }
    }

    fn take_snapshot(&mut self) -> Result<Snapshot<V>> {
        let memory = &self.crew.engine.memory;
        if let (None, Some(setback)) = (&self.reservation, &self.setback)
            && setback.must_reserve
        {
            self.reservation =
                Some(Reservation::new(memory, &setback.reads, setback.intended.clone()));
        }
        while let Some(older) = self.reservation.as_mut().and_then(Reservation::next_ahead) {
            self.wait_for(&older)?;
        }
        Ok(match &self.reservation {
            Some(reservation) => Snapshot::reserved(memory, reservation.claim()),
            None if self.options.read_only => Snapshot::visible(memory),
            None => Snapshot::new(memory),
        })
    }

    /// Commits a finished top level if it succeeded, and returns its version. A failed one commits
    /// nothing, but its error stands only if this succeeds.
    pub(super) fn commit<T>(&mut self, finished: &mut Finished<V, T>) -> Result<(u64, Stats)> {
        let engine = &self.crew.engine;
        let stats = Stats {
            attempts: 1 + self.setback.as_ref().map_or(0, |setback| setback.conflicts),
            futures: finished.effects.futures as u64,
            reruns: self.crew.reruns.load(Relaxed),
        };
        self.options.check_now()?;
        let snapshot = finished.view.snapshot();
        let version = if finished.result.is_ok() && !finished.effects.writes.is_empty() {
            // At the top level, a read that no timeline answers is a read of the snapshot.
            let observed = &mut finished.observed;
            observed.buffered.iter().for_each(|key| observed.stored.push_key(key.probe()));
            self.write(finished, stats)?
        } else if snapshot.is_reserved() {
            Some(engine.memory.version())
                .filter(|_| !snapshot.is_broken())
                .ok_or(Error::Conflict)?
        } else {
            snapshot.version()
        };
        engine.counters.commits.fetch_add(u64::from(finished.result.is_ok()), Relaxed);
        self.options.control.iter().for_each(|control| control.set_version(version));
        Ok((version, stats))
    }

    fn write<T>(&mut self, finished: &Finished<V, T>, stats: Stats) -> Result<u64> {
        let (engine, reads) = (&self.crew.engine, &finished.observed.stored);
        let late_writes = |version| {
            let late = finished.late_writes.iter().rev();
            late.map(|(key, make)| Write { key: key.clone(), value: Some(make(version, stats)) })
                .collect()
        };
        for waits in 0.. {
            let refusal = engine.memory.commit(&Proposal {
                snapshot: finished.view.snapshot(),
                reads,
                writes: &finished.effects.writes,
                late_writes: &late_writes,
                reservation: self.reservation.as_ref(),
                may_help_large: !self.options.no_wait,
            });
            match refusal {
                Ok(receipt) => {
                    if receipt.backdated {
                        engine.counters.backdated.fetch_add(1, Relaxed);
                    }
                    return Ok(receipt.version);
                }
                Err(Refusal::Conflict) => return Err(Error::Conflict),
                Err(Refusal::Unwritable) => return Err(Error::Unwritable),
                Err(Refusal::Busy) => return Err(Error::WouldWait),
                Err(Refusal::Reserved(older)) => {
                    if waits >= WAITS_BEFORE_TICKET && self.reservation.is_none() {
                        self.reservation =
                            Some(Reservation::new(&engine.memory, reads, written_keys(finished)));
                    }
                    self.wait_for(&older)?;
                }
            }
        }
        unreachable!("the waits never run out")
    }

    fn wait_for(&self, claim: &Claim) -> Result<()> {
        for _ in 0..SPINS_BEFORE_WAIT {
            if claim.is_released() {
                return Ok(());
            }
            std::hint::spin_loop();
        }
        if self.options.no_wait {
            return Err(Error::WouldWait);
        }
        self.crew.engine.counters.waits.fetch_add(1, Relaxed);
        while !claim.is_released() {
            self.options.check(Instant::now())?;
            claim.wait(LONGEST_NAP);
        }
        Ok(())
    }

    /// Returns how many there have been.
    pub(super) fn count_conflict(&mut self) -> u64 {
        self.crew.engine.counters.conflicts.fetch_add(1, Relaxed);
        let setback = self.setback.get_or_insert_with(|| {
            Box::new(Setback {
                conflicts: 0,
                must_reserve: false,
                reads: Reads::default(),
                intended: Vec::new(),
            })
        });
        setback.conflicts += 1;
        setback.conflicts
    }
}

fn written_keys<V: Value, T>(finished: &Finished<V, T>) -> Vec<HashedKey> {
    let late = finished.late_writes.iter().map(|(key, _)| key);
    finished.effects.writes.iter().map(|write| &write.key).chain(late).cloned().collect()
}
