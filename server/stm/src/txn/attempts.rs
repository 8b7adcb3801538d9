//! The top level of a transaction: trying again until it has committed.
//!
//! It starts optimistically. After a conflict it is repaired: replayed on a newer snapshot, with the
//! memos of the futures whose reads still hold. When `strategy` sees no more gain in that, it reserves
//! what it reads, and from then on only an older reservation can make it run again.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Txn;
use super::run::{Finished, Setting};
use super::strategy::{Loss, Next, Strategy};
use crate::error::{Error, Result};
use crate::futures::{Crew, History, Observed, Splits, View};
use crate::memory::{Intent, Path, Reads, Reservation, Snapshot, Value, WriteSet};
use crate::options::{Committed, Options};
use crate::waiting::ReadSet;

type Body<'b, V, T> = dyn FnMut(&mut Txn<V>) -> Result<T> + 'b;

/// How far a transaction has come against its rivals.
pub(super) struct Progress<V: Value> {
    pub conflicts: u64,
    /// How often its commit has met a reservation.
    pub waits: u32,
    /// What to reserve before the next attempt.
    to_reserve: Option<Box<(Reads, Arc<Intent<V>>)>>,
    strategy: Strategy,
    pub reservation: Option<Reservation<V>>,
    history: Option<Arc<History<V>>>,
}

/// What a control keeps between two tries.
struct Parked<V: Value> {
    progress: Progress<V>,
    reruns: u64,
    splits: Splits,
    /// An `Attempt` that has only its commit left.
    attempt: Option<Box<dyn Any + Send>>,
}

pub(super) struct Attempt<V: Value, T> {
    finished: Finished<V, T>,
    started: Instant,
}

pub(crate) struct Attempts<'a, V: Value> {
    pub(super) crew: &'a Arc<Crew<V>>,
    pub(super) options: &'a Options,
    pub(super) progress: Progress<V>,
    /// In a dry run, where the commit leaves the writes.
    pub(super) withheld: Option<Box<WriteSet<V>>>,
    /// The start of the epoch in which a writer began, and to which its reruns are bound.
    pub(super) epoch: Option<u64>,
}

impl<V: Value> Default for Progress<V> {
    fn default() -> Self {
        let (to_reserve, strategy, reservation, history) = Default::default();
        Self { conflicts: 0, waits: 0, to_reserve, strategy, reservation, history }
    }
}

impl<'a, V: Value> Attempts<'a, V> {
    pub fn new(crew: &'a Arc<Crew<V>>, options: &'a Options) -> Self {
        crew.is_repairable.store(!options.read_only, Relaxed);
        let epoch = (!options.read_only).then(|| crew.engine.memory.epoch_start().0);
        Self { crew, options, progress: Progress::default(), withheld: None, epoch }
    }

    /// If it has to stop for its budget, an obstacle or a suspension, the control keeps only its conflicts.
    pub fn transact<T>(mut self, body: &mut Body<V, T>) -> Result<Committed<T>> {
        self.unpark();
        let result = self.try_until_committed(&mut None, body);
        if matches!(result, Err(Error::OverBudget | Error::WouldWait | Error::Suspended { .. })) {
            self.park_without_work();
        }
        result
    }

    /// If it has to stop for an obstacle or a suspension, the control also keeps its work and its reservation.
    pub fn resume<T: Send + 'static>(mut self, body: &mut Body<V, T>) -> Result<Committed<T>> {
        let mut attempt = self.unpark().and_then(|kept| kept.downcast().ok()).map(|kept| *kept);
        let result = self.try_until_committed(&mut attempt, body);
        match result {
            Err(Error::WouldWait) => self.park(attempt.map(|attempt| Box::new(attempt) as _)),
            Err(Error::Suspended { .. }) => self.park(None),
            Err(Error::OverBudget) => self.park_without_work(),
            _ => {}
        }
        result
    }

    #[inline]
    fn unpark(&mut self) -> Option<Box<dyn Any + Send>> {
        let parked =
            self.options.control.as_ref()?.take_progress()?.downcast::<Parked<V>>().ok()?;
        self.progress = parked.progress;
        self.crew.reruns.store(parked.reruns, Relaxed);
        *self.crew.splits.lock() = parked.splits;
        parked.attempt
    }

    fn park_without_work(mut self) {
        // The next try claims its keys as it reads them.
        if let Some(reservation) = self.progress.reservation.take() {
            self.progress.to_reserve = Some(Box::new((Reads::default(), reservation.intent())));
        }
        self.progress.history = None;
        self.crew.reruns.store(0, Relaxed);
        self.crew.splits.lock().clear();
        if self.progress.conflicts > 0 || self.progress.waits > 0 {
            self.park(None);
        }
    }

    fn park(self, attempt: Option<Box<dyn Any + Send>>) {
        let Some(control) = &self.options.control else { return };
        let reruns = self.crew.reruns.load(Relaxed);
        let splits = std::mem::take(&mut *self.crew.splits.lock());
        control.keep_progress(Box::new(Parked {
            progress: self.progress,
            reruns,
            splits,
            attempt,
        }));
    }

    /// Starts at the commit of `waiting`, if there is one, and leaves there an attempt whose commit
    /// is interrupted.
    pub(super) fn try_until_committed<T>(
        &mut self,
        waiting: &mut Option<Attempt<V, T>>,
        body: &mut Body<V, T>,
    ) -> Result<Committed<T>> {
        loop {
            let mut attempt = match waiting.take() {
                Some(attempt) => attempt,
                None => self.run(body)?,
            };
            match self.commit(&mut attempt.finished) {
                Ok((version, stats)) => {
                    if matches!(attempt.finished.result, Err(Error::Waiting { .. })) {
                        self.leave_reads(&mut attempt.finished);
                    }
                    return attempt.finished.result.map(|value| Committed {
                        value,
                        version,
                        stats,
                    });
                }
                Err(Error::Conflict) => self.plan_next(attempt),
                Err(interrupt) => {
                    *waiting = Some(attempt);
                    return Err(interrupt);
                }
            }
        }
    }

    /// Gives the control what a run that waits has read.
    #[cold]
    fn leave_reads<T>(&self, finished: &mut Finished<V, T>) {
        let Observed { stored: mut reads, buffered, .. } = std::mem::take(&mut finished.observed);
        buffered.iter().for_each(|key| reads.push_key(key.probe()));
        let Options { control, read_only, keeps_reads, .. } = self.options;
        if let Some(control) = control.as_ref().filter(|_| !read_only || *keeps_reads) {
            control.set_reads(ReadSet { snapshot: finished.view.shared_snapshot(), reads });
        }
    }

    /// Runs `body` to its end, and again if an older transaction breaks the reservation meanwhile.
    #[inline]
    fn run<T>(&mut self, body: &mut Body<V, T>) -> Result<Attempt<V, T>> {
        loop {
            let view = View::of(self.take_snapshot()?);
            let started = Instant::now();
            self.options.check(started)?;
            let setting = Setting::top_level(self.crew, Some(started));
            match setting.run(view, &mut self.progress.history, body) {
                Ok(finished) => return Ok(Attempt { finished, started }),
                Err(Error::Stale) => self.count_conflict(),
                Err(interrupt) => return Err(interrupt),
            }
        }
    }

    /// Decides what the run after `lost` is.
    #[cold]
    fn plan_next<T>(&mut self, lost: Attempt<V, T>) {
        let (engine, Attempt { finished, started }) = (&self.crew.engine, lost);
        let history = self.progress.history.as_deref();
        if self.progress.reservation.is_some() {
            return self.count_lost_attempt();
        }
        let loss = Loss {
            is_first: self.progress.conflicts == 0,
            took: started.elapsed(),
            rival_commits: engine.memory.version().0 - finished.view.snapshot().version().0,
            futures_work: history.map(History::work),
        };
        let stale_work = || {
            let now = View::of(with_trail(self.crew, Snapshot::new(&engine.memory)));
            history.map_or(Duration::ZERO, |history| history.stale_work(&now))
        };
        match self.progress.strategy.after(&loss, stale_work) {
            Next::CatchUp => {
                Path::CatchUpRound.take();
                engine.counters.catch_up_rounds.fetch_add(1, Relaxed);
            }
            Next::Repair => self.count_lost_attempt(),
            Next::Reserve => {
                self.count_lost_attempt();
                let intent = finished.intent();
                self.progress.to_reserve = Some(Box::new((finished.observed.stored, intent)));
            }
        }
    }

    fn take_snapshot(&mut self) -> Result<Snapshot<V>> {
        let memory = &self.crew.engine.memory;
        if let Some((reads, intent)) = self.progress.to_reserve.take().map(|wanted| *wanted) {
            self.progress.reservation = Some(Reservation::new(memory, &reads, intent));
        }
        while let Some(older) = self.progress.reservation.as_mut().and_then(Reservation::next_ahead)
        {
            self.wait_for(older)?;
        }
        let snapshot = match &self.progress.reservation {
            Some(reservation) => Snapshot::reserved(memory, reservation.claim()),
            None if self.options.read_only && !self.options.keeps_reads => {
                Snapshot::visible(memory)
            }
            None => Snapshot::new(memory),
        };
        if self.epoch.is_some_and(|epoch| epoch != memory.epoch_start().0) {
            return Err(Error::Unwritable);
        }
        Ok(with_trail(self.crew, snapshot))
    }

    fn count_lost_attempt(&mut self) {
        let has_futures = self.progress.history.is_some();
        self.crew.engine.counters.repairs.fetch_add(u64::from(has_futures), Relaxed);
        self.count_conflict();
    }

    pub(super) fn count_conflict(&mut self) {
        self.crew.engine.counters.conflicts.fetch_add(1, Relaxed);
        self.progress.conflicts += 1;
    }
}

#[inline]
fn with_trail<V: Value>(crew: &Crew<V>, mut snapshot: Snapshot<V>) -> Snapshot<V> {
    if crew.is_following() {
        snapshot.read_trail();
    }
    snapshot
}
