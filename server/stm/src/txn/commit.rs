//! Committing a finished top level, and waiting for the reservations in its way.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Attempts;
use super::poll::LONGEST_NAP;
use super::run::Finished;
use crate::error::{Error, Result};
use crate::memory::{
    Claim, Intent, Proposal, Refusal, Reservation, Value, Version, Write, WriteBack,
};
use crate::obstacle::Obstacle;
use crate::options::Stats;

/// A writer that is held up this often takes a ticket, so that later reservations cannot starve it.
const WAITS_BEFORE_TICKET: u32 = 3;
/// A short transaction's reservation is over in less time than it takes to go to sleep.
const SPINS_BEFORE_WAIT: u32 = 1000;

impl<V: Value> Attempts<'_, V> {
    /// Commits a finished top level if it succeeded, and returns its version. A failed one commits
    /// nothing, but its error stands only if this succeeds. After an interrupt it may be called again.
    pub(super) fn commit<T>(&mut self, finished: &mut Finished<V, T>) -> Result<(u64, Stats)> {
        let engine = &self.crew.engine;
        let stats = Stats {
            attempts: 1 + self.progress.conflicts,
            futures: finished.effects.futures as u64,
            reruns: self.crew.reruns.load(Relaxed),
        };
        self.options.check_now()?;
        if let Some(withheld) = &mut self.withheld {
            **withheld = std::mem::take(&mut finished.effects.writes);
        }
        let snapshot = finished.view.snapshot();
        let has_writes = finished.result.is_ok() && !finished.effects.writes.is_empty();
        let version = if has_writes {
            // At the top level, a read that no timeline answers is a read of the snapshot.
            let observed = &mut finished.observed;
            let buffered = std::mem::take(&mut observed.buffered);
            buffered.iter().for_each(|key| observed.stored.push_key(key.probe()));
            self.write(finished, stats)?
        } else if snapshot.is_reserved() {
            Some(engine.memory.version())
                .filter(|_| !snapshot.is_broken())
                .ok_or(Error::Conflict)?
        } else {
            snapshot.version()
        };
        let has_committed = finished.result.is_ok() && self.withheld.is_none();
        engine.counters.commits.fetch_add(u64::from(has_committed), Relaxed);
        self.options.control.iter().for_each(|control| control.set_version(version.0, has_writes));
        Ok((version.0, stats))
    }

    fn write<T>(&mut self, finished: &Finished<V, T>, stats: Stats) -> Result<Version> {
        let (engine, reads) = (&self.crew.engine, &finished.observed.stored);
        let late_writes = |version: Version| {
            let late = finished.late_writes.iter().rev();
            late.map(|(key, make)| Write { key: key.clone(), value: Some(make(version.0, stats)) })
                .collect()
        };
        loop {
            let refusal = engine.memory.commit(&Proposal {
                snapshot: finished.view.snapshot(),
                reads,
                writes: &finished.effects.writes,
                late_writes: &late_writes,
                reservation: self.progress.reservation.as_ref(),
                is_following: self.crew.is_following(),
                may_help_large: self.options.budget.is_none(),
                has_read_deadline: self.crew.earliest_deadline.load(Relaxed) != u64::MAX,
            });
            match refusal {
                Ok(receipt) => {
                    if receipt.backdated {
                        engine.counters.backdated.fetch_add(1, Relaxed);
                    }
                    receipt.write_back.into_iter().for_each(|duty| self.write_back(duty));
                    engine.memory.ring_if_posted(receipt.version);
                    return Ok(receipt.version);
                }
                Err(Refusal::Conflict) => return Err(Error::Conflict),
                Err(Refusal::Unwritable) => return Err(Error::Unwritable),
                Err(Refusal::BacklogAhead) => self.finish_backlog_ahead()?,
                Err(Refusal::Reserved(older)) => {
                    let progress = &mut self.progress;
                    progress.waits += 1;
                    if progress.waits >= WAITS_BEFORE_TICKET && progress.reservation.is_none() {
                        progress.reservation =
                            Some(Reservation::new(&engine.memory, reads, finished.intent()));
                    }
                    self.wait_for(older)?;
                }
            }
        }
    }

    /// Finishes the transaction's own large commit. That is ordered, so rivals can go on meanwhile.
    fn write_back(&mut self, duty: WriteBack<V>) {
        self.progress.reservation = None;
        self.crew.engine.counters.large_commits.fetch_add(1, Relaxed);
        self.crew.share(duty.chunks(), duty.job());
    }

    fn finish_backlog_ahead(&self) -> Result<()> {
        if self.options.budget.is_some() {
            return Err(Error::OverBudget);
        }
        while self.crew.engine.memory.help_any_backlog() {
            self.options.check_now()?;
        }
        Ok(())
    }

    pub(super) fn wait_for(&self, claim: Arc<Claim>) -> Result<()> {
        for _ in 0..SPINS_BEFORE_WAIT {
            if claim.is_released() {
                return Ok(());
            }
            std::hint::spin_loop();
        }
        let waits = &self.crew.engine.counters.waits;
        if self.options.no_wait {
            if let Some(control) = &self.options.control {
                waits.fetch_add(1, Relaxed);
                control.set_obstacle(Obstacle::new(claim));
            }
            return Err(Error::WouldWait);
        }
        waits.fetch_add(1, Relaxed);
        while !claim.is_released() {
            self.options.check(Instant::now())?;
            claim.wait(LONGEST_NAP);
        }
        Ok(())
    }
}

impl<V: Value, T> Finished<V, T> {
    pub(super) fn intent(&self) -> Arc<Intent<V>> {
        let late_keys = self.late_writes.iter().map(|(key, _)| key.clone()).collect();
        Arc::new(Intent { writes: self.effects.writes.clone(), late_keys })
    }
}
