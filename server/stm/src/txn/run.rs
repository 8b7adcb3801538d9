//! One run from start to end: calling the body, replaying it, and settling its futures.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use super::{LateWrite, Txn};
use crate::error::{Error, Result};
use crate::futures::{
    Crew, Effects, Forked, Halt, History, Memo, Observed, Outcome, Premise, Scope, View,
};
use crate::memory::{Value, WriteSet};

/// After this many replays a run stops speculating, so that code which reads each future's writes
/// straight after forking it costs a bounded number of runs.
const SPECULATIVE_RUNS: usize = 2;
/// A thread runs futures on top of those that wait for them, so a run may need a new stack.
const STACK_NEEDED_BYTES: usize = 256 << 10;
const NEW_STACK_BYTES: usize = 8 << 20;

/// A run that reached its end. It counts only if its reads hold.
pub(super) struct Finished<V: Value, T> {
    pub result: Result<T>,
    pub view: View<V>,
    pub observed: Observed,
    pub effects: Effects<V>,
    pub late_writes: Vec<LateWrite<V>>,
}

/// Where a run stands in its transaction.
pub(super) struct Setting<'a, V: Value> {
    pub crew: &'a Arc<Crew<V>>,
    pub parent: Option<&'a Arc<Scope<V>>>,
    pub depth: usize,
    /// When the attempt began, if the clock has been read anyway.
    pub started: Option<Instant>,
}

/// Runs `future` on `view` and updates it. Returns whether it finished, and so has a new memo.
pub(crate) fn run_future<V: Value>(
    parent: &Arc<Scope<V>>,
    future: &mut Forked<V>,
    view: View<V>,
) -> bool {
    let crew = &parent.crew;
    if std::mem::replace(&mut future.has_run, true) {
        crew.count_rerun();
    }
    let started = Instant::now();
    let setting =
        Setting { crew, parent: Some(parent), depth: future.depth, started: Some(started) };
    let run = || {
        // Each of very many short runs may end before its first poll.
        crew.options.check(started)?;
        setting.run(view, &mut future.history, &mut |txn| future.body.run(txn))
    };
    let finished: Finished<V, Arc<dyn Any + Send + Sync>> =
        match stacker::maybe_grow(STACK_NEEDED_BYTES, NEW_STACK_BYTES, run) {
            Ok(finished) => finished,
            Err(Error::Stale) => return false,
            Err(interrupt) => {
                let _ = crew.fatal.set(interrupt);
                return false;
            }
        };
    let Finished { result, view, observed, effects, .. } = finished;
    let outcome = result.map_or_else(|error| Outcome::Failed(Arc::new(error)), Outcome::Returned);
    let inner_work = future.history.as_deref().map(History::work).unwrap_or_default();
    future.memo = Some(Arc::new(Memo {
        premise: Premise { view, observed: Arc::new(observed) },
        effects,
        outcome,
        work: started.elapsed().max(inner_work),
    }));
    true
}

impl<'a, V: Value> Setting<'a, V> {
    pub fn top_level(crew: &'a Arc<Crew<V>>, started: Option<Instant>) -> Self {
        Self { crew, parent: None, depth: 0, started }
    }

    /// Runs `body`, and again while one of its segments proves stale. The error is an interrupt.
    pub fn run<T>(
        &self,
        mut view: View<V>,
        history: &mut Option<Arc<History<V>>>,
        body: &mut dyn FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Finished<V, T>> {
        for replays in 0.. {
            let mut txn = Txn::new(self, view, history.take());
            txn.careful = replays >= SPECULATIVE_RUNS;
            let result = catch_unwind(AssertUnwindSafe(|| body(&mut txn)));
            let finished =
                txn.finish(result.unwrap_or_else(|panic| Err(Error::from_panic(&*panic))));

            let scope = txn.scope.take();
            let halt = scope.as_ref().and_then(|scope| scope.halted_for());
            let futures = scope.as_ref().map(|scope| scope.close()).unwrap_or_default();
            let is_cut_short = finished.is_err() || matches!(halt, Some(Halt::Wait(_)));
            *history = txn.replay.take_history(futures, is_cut_short);
            let is_replayed = matches!(finished, Err(Error::Stale)) && halt == Some(Halt::Replay);
            let Some(scope) =
                scope.filter(|_| is_replayed && !self.parent.is_some_and(Scope::is_halted))
            else {
                return finished;
            };
            view = scope.take_premise().0.refreshed();
            if self.parent.is_some() {
                self.crew.count_rerun();
            }
        }
        unreachable!("the replays never run out")
    }
}

impl<V: Value> Txn<V> {
    /// Tells an interrupt, the outer error, from the body's own result.
    pub(super) fn sort_out<T>(&mut self, result: Result<T>) -> Result<Result<T>> {
        self.check_interrupt()?;
        match result {
            // The engine never saw this run as stale, so repeating it would give the same again.
            Err(Error::Stale) => {
                Ok(Err(Error::abort("the body returned a stale error of another run")))
            }
            Err(error) if error.is_interrupt() => Err(self.interrupt(error)),
            result => Ok(result),
        }
    }

    /// Settles the run's futures and sums it up. The error is an interrupt.
    #[inline]
    pub(super) fn finish<T>(&mut self, result: Result<T>) -> Result<Finished<V, T>> {
        match self.finish_unless_waiting(result) {
            Err(wait) if wait.as_wait().is_some() => self.finish_waiting(wait),
            finished => finished,
        }
    }

    fn finish_unless_waiting<T>(&mut self, result: Result<T>) -> Result<Finished<V, T>> {
        let mut result = self.sort_out(result)?;
        let (view, observed, effects) = if self.scope.is_some() {
            let settled = self.settle_futures(result.is_ok());
            if let Err(error) = self.sort_out(settled)? {
                result = Err(error);
            }
            self.placed_wait().map_or(Ok(()), Err)?;
            let scope = self.own_scope();
            let effects = scope.effects(self.position, result.is_ok());
            let (view, observed) = scope.take_premise();
            // A halt means that some part's reads never reached the premise.
            if scope.halted_for().is_some() {
                return Err(self.interrupt(Error::Stale));
            }
            (view, observed, effects)
        } else {
            let writes = if result.is_ok() {
                std::mem::take(&mut self.writes).close()
            } else {
                WriteSet::default()
            };
            let effects = Effects { writes, ..Effects::default() };
            (self.view.clone(), std::mem::take(&mut self.observed), effects)
        };
        Ok(Finished {
            result,
            view,
            observed,
            effects,
            late_writes: std::mem::take(&mut self.late_writes),
        })
    }

    /// Leaves no future of this run unaccounted for. An error here takes the place of the body's result.
    fn settle_futures(&mut self, succeeded: bool) -> Result<()> {
        self.cut();
        let scope = self.own_scope();
        if self.is_strong() {
            // Even a failure counts only once the reads that led to it are validated.
            self.settle()?;
        } else if succeeded {
            for id in scope.not_at_fork() {
                // To look at one that has taken effect would keep its joiners from their forks.
                let has_taken_effect = scope.view(self.position).outcome(id).is_some();
                if !has_taken_effect && self.place_at_fork(id)?.is_none() {
                    scope.let_escape(id);
                }
            }
        }
        if succeeded && self.parent.is_none() {
            self.join_leftovers(&scope)?;
        }
        let limit = self.crew.options.max_futures;
        if scope.futures().1 > limit { Err(Error::TooManyFutures { limit }) } else { Ok(()) }
    }

    /// Joins, just before the commit, the futures that nobody else has.
    fn join_leftovers(&mut self, scope: &Scope<V>) -> Result<()> {
        // Joining one future may join others, and may let more escape.
        while let escapes @ [_, ..] = &scope.unjoined_escapes(self.position)[..] {
            for name in escapes {
                if scope.view(self.position).outcome(name.id).is_none() {
                    self.join_named(name)?.failure().cloned().map_or(Ok(()), Err)?;
                }
            }
        }
        scope.unjoined_failure(self.position).map_or(Ok(()), Err)
    }
}
