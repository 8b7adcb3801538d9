//! Committing a finished top level, and waiting for the reservations in its way.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Attempts;
use super::poll::LONGEST_NAP;
use super::run::Finished;
use crate::error::{Error, Result};
use crate::key::HashedKey;
use crate::memory::{Claim, Proposal, Refusal, Reservation, Value, Write};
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
        let snapshot = finished.view.snapshot();
        let version = if finished.result.is_ok() && !finished.effects.writes.is_empty() {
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
        loop {
            let refusal = engine.memory.commit(&Proposal {
                snapshot: finished.view.snapshot(),
                reads,
                writes: &finished.effects.writes,
                late_writes: &late_writes,
                reservation: self.progress.reservation.as_ref(),
                may_help_large: true,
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
                    let progress = &mut self.progress;
                    progress.waits += 1;
                    if progress.waits >= WAITS_BEFORE_TICKET && progress.reservation.is_none() {
                        progress.reservation =
                            Some(Reservation::new(&engine.memory, reads, finished.written_keys()));
                    }
                    self.wait_for(older)?;
                }
            }
        }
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
    pub(super) fn written_keys(&self) -> Vec<HashedKey> {
        let late = self.late_writes.iter().map(|(key, _)| key);
        self.effects.writes.iter().map(|write| &write.key).chain(late).cloned().collect()
    }
}
