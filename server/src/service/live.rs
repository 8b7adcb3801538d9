//! Live procedures: a read-only call that runs again whenever something that it read has changed.
//!
//! The engine keeps the futures' memos from run to run. Each run has a request's [`Life`], so it is
//! scheduled, limited, listed and cancelled like one. Between runs a live procedure is only a task.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::class::Length;
use tinedb_proto::{Error, ErrorCode, Event, LiveResult, Op, Options, Reply, Result};
use tinedb_proto::{Text, TxnReply, Value};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Control};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::Service;
use super::life::{Life, Runnable, Terms};
use super::seats::Seat;
use super::streams::Events;
use crate::config::access::Caller;
use crate::keyspace::idempotency::to_proto_stats;
use crate::keyspace::operations::{self, Forks};
use crate::scheduler::{Canceller, Thread, drop_elsewhere};

/// Under a stream of writes, a live procedure runs for one part in this many of the time.
const TIME_SHARE: u32 = 3;
/// After a quiet spell it may run ahead of that share by this much, so that a lone write shows at once.
const BURST: Duration = Duration::from_secs(1);
/// What a run is taken to cost beyond its own time: its task, its event and its client's work.
const RUN_OVERHEAD: Duration = Duration::from_micros(100);
/// A run that takes longer than this does not try an I/O thread the next time.
const LONG_RUN: Duration = Duration::from_millis(1);
/// A run that did not reach its end has left no reads to follow, so it is tried again after this.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// The same for a wait until a time that has passed.
const SHORTEST_WAIT: Duration = Duration::from_millis(20);

struct LiveProcedure {
    service: Arc<Service>,
    call: Arc<Call>,
    /// The result or the error that the client has.
    shown: Option<Result<Value>>,
    /// When it has earned its next run. It is `None` before the first, which is free.
    earned_at: Option<Instant>,
    is_long: bool,
    seat: Seat,
}

/// What the runs share.
struct Call {
    ops: [Op; 1],
    caller: Caller,
    /// The same for every run, so that random numbers make no future run again.
    seed: u64,
    state: Mutex<CallState>,
}

struct CallState {
    engine: stm::Live<Packed>,
    /// How the last attempt ended, and how long those of the last run took together.
    ending: Ending,
    took: Duration,
}

#[derive(Clone, Copy)]
enum Ending {
    Interrupted,
    Finished,
    Waiting { until_ms: Option<u64> },
}

/// One run, for [`Life`].
struct Run(Arc<Call>);

impl Service {
    pub(super) fn live(
        self: &Arc<Self>,
        function: Text,
        args: Arc<[Value]>,
        caller: Caller,
    ) -> Result<Events> {
        let seat = self.take_seat(&self.seats.live_procedures)?;
        let (engine, ending, took) = (self.store.live(), Ending::Interrupted, Duration::ZERO);
        let call = Arc::new(Call {
            ops: [Op::Call { function, args }],
            caller,
            seed: fastrand::u64(..),
            state: Mutex::new(CallState { engine, ending, took }),
        });
        let (service, shown, earned_at) = (Arc::clone(self), None, None);
        let live = LiveProcedure { service, call, shown, earned_at, is_long: false, seat };
        let events = futures_util::stream::unfold(Some(live), |live| async {
            // A task, since a stream whose client stalls is not polled, and a run holds up others.
            let (mut live, mut task) = (live?, JoinSet::new());
            task.spawn(async { (live.next_event().await, live) });
            Some(match task.join_next().await? {
                Ok((Ok(event), live)) => (Ok(event), Some(live)),
                Ok((Err(end), _)) => (Err(end), None),
                Err(lost) => (Err(Error::new(ErrorCode::Internal, lost.to_string())), None),
            })
        });
        Ok(events.boxed())
    }
}

impl LiveProcedure {
    /// Runs the procedure until its outcome is news. An error ends the stream.
    async fn next_event(&mut self) -> Result<Event> {
        loop {
            self.until_due().await?;
            let (outcome, event) = match self.run().await {
                Ok(Reply::Txn(TxnReply { mut results, version, stats })) => {
                    let result = results.pop().unwrap_or_default();
                    (Ok(result.clone()), Event::Result(LiveResult::new(version, result, stats)))
                }
                Ok(_) => continue,
                Err(error) if error.code == ErrorCode::Cancelled => return Err(error),
                Err(error) => (Err(error.clone()), Event::Failure(for_live(error))),
            };
            if self.shown.as_ref() != Some(&outcome) {
                self.shown = Some(outcome);
                return Ok(event);
            }
        }
    }

    async fn until_due(&self) -> Result<()> {
        let Some(earned_at) = self.earned_at else {
            // No run must precede a commit that the feed will not bring.
            return self.service.await_visible(self.seat.since()).await;
        };
        let (ending, changed) = {
            let state = self.call.state.lock();
            (state.ending, state.engine.changed())
        };
        match ending {
            Ending::Interrupted => tokio::time::sleep(RETRY_AFTER).await,
            Ending::Finished | Ending::Waiting { until_ms: None } => changed.await,
            Ending::Waiting { until_ms: Some(until_ms) } => {
                let time_comes = async {
                    tokio::time::sleep(SHORTEST_WAIT).await;
                    self.service.clock.reaches(until_ms).await;
                };
                tokio::select! {
                    () = changed => {}
                    () = time_comes => {}
                }
            }
        }
        if earned_at > Instant::now() {
            tokio::time::sleep_until(earned_at).await;
        }
        tokio::task::coop::consume_budget().await;
        Ok(())
    }

    /// Gives `Reply::Done` if the procedure waits.
    async fn run(&mut self) -> Result<Reply> {
        let service = Arc::clone(&self.service);
        let _pass = match self.is_long {
            true => service.seats.long_live_runs.acquire().await.ok(),
            false => None,
        };
        self.call.state.lock().ending = Ending::Interrupted;
        let (started, control) = (Instant::now(), Control::new());
        let (options, deadline) =
            service.engine_options(&Options::new().read_only(true), std::time::Instant::now());
        let canceller = Canceller::new(control.clone());
        let length = Length::Unknown;
        let terms = Terms { options, control, deadline, length, is_urgent_writer: false };
        let life = Life::new(Run(Arc::clone(&self.call)), terms);
        let reply = life.run_expecting(self.is_long, Arc::clone(&service), canceller).await;

        let took = std::mem::take(&mut self.call.state.lock().took);
        let has_futures = matches!(&reply, Ok(Reply::Txn(done)) if done.stats.futures > 0);
        self.is_long = has_futures || took > LONG_RUN;
        let earliest = started.checked_sub(BURST).unwrap_or(started);
        let cost = TIME_SHARE * (took + RUN_OVERHEAD);
        self.earned_at = Some(self.earned_at.map_or(earliest, |at| at.max(earliest) + cost));
        reply
    }
}

impl Drop for LiveProcedure {
    fn drop(&mut self) {
        drop_elsewhere(Arc::clone(&self.call));
    }
}

impl Runnable for Run {
    fn attempt(
        &mut self,
        service: &Service,
        options: &stm::Options,
        thread: Thread,
    ) -> stm::Result<Reply> {
        let Call { ops, caller, seed, state } = &*self.0;
        let (mut state, started) = (state.lock(), std::time::Instant::now());
        let (environment, context) =
            service.environment(service.clock.now_ms(), *seed, *caller, thread);
        let outcome = state.engine.run(
            options,
            || _ = service.feed.catch_up(),
            |txn| operations::run(txn, &environment, &context, &mut Forks::default(), ops),
        );
        state.took += started.elapsed();
        state.ending = match &outcome {
            Err(stm::Error::Waiting { until_ms }) => Ending::Waiting { until_ms: *until_ms },
            Err(error) if error.is_interrupt() => Ending::Interrupted,
            _ => Ending::Finished,
        };
        match outcome {
            Ok(stm::Committed { value: results, version, stats, .. }) => {
                Ok(Reply::Txn(TxnReply { results, version, stats: to_proto_stats(stats) }))
            }
            Err(stm::Error::Waiting { .. }) => Ok(Reply::Done),
            Err(error) => Err(error),
        }
    }

    fn describe(&self) -> Option<String> {
        Some(format!("{} (live)", operations::describe(&self.0.ops)))
    }
}

/// A live procedure's client sent neither a list of operations nor `read_only`.
fn for_live(mut error: Error) -> Error {
    let refused_write = to_proto_error(&stm::Error::ReadOnly).message;
    if let Some(place) = error.message.strip_suffix(&refused_write) {
        error.message = format!("{place}a live procedure cannot write");
    }
    error.op = None;
    error
}
