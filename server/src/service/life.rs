//! A request's life, from its first attempt to its reply, as one state machine.
//!
//! Nobody knows beforehand how long a transaction is. So it is tried where that is cheapest, and
//! started again further on when it needs more. A request that has to wait holds no thread.
//!
//! ```text
//!                  over budget             a worker is idle
//!  start ─► Run(Io) ─────────► Outgrown ─────────────────────────► Run(Worker)
//!    │                            └─► Run(Trial) ── over budget ───────┘
//!    ├────► Run(Blocking)
//!    └────► Parked, if it has little time and the log is busy with a large append
//!
//!  any Run ── meets a reservation ─► Parked ─► the same Run, or Run(Resumed) after a worker
//!     ├────── joins a detached future that is running ─► Parked ─► the same
//!     ├────── meets a key whose deadline has passed ─► Overdue ─► the same Run
//!     ├────── waits for a change ─► Waiting ─► start
//!     ├────── ends ─► AwaitDurable ─► Reply
//!     │                  └─ the log lost what the outcome rests on ─► start, once
//!     └────── the log is refusing writes ─► AwaitWritable ─► start, once
//! ```
//!
//! Conflicts do not show here: the engine retries them within one `Run`.

mod holding;
#[cfg(test)]
mod tests;
mod waiting;

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_proto::class::Length;
use tinedb_proto::{Reply, Result};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Control, Due, Options};

use super::calls::{Cause, Waits};
use super::{Answer, Attendance, Service};
use crate::scheduler::tuning::Pass;
use crate::scheduler::{Canceller, Habit, Listing, Progress, Thread, catch_panic, trial};
use holding::end_of_large_append;
use waiting::Waiting;

const IO_BUDGET: Duration = Duration::from_millis(1);

/// A short request has this many overdue keys deleted one by one, and then waits for a whole sweep.
const MOST_SINGLE_EXPIRIES: u32 = 4;

/// A request is parked for this many detached futures, and runs any further ones itself. Each of its
/// runs could otherwise meet a new one.
const MOST_SUSPENSIONS: u8 = 8;

/// What a parked request waits for.
type Wait = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The work of one request.
pub(super) trait Runnable: Send + 'static {
    /// Called again after `OverBudget`, `WouldWait` and `Suspended`, and after [`Runnable::start_over`].
    fn attempt(
        &mut self,
        service: &Service,
        options: &Options,
        thread: Thread,
    ) -> stm::Result<Reply>;

    /// Says that the log has undone commits which the last attempt made or read.
    fn start_over(&mut self) {}

    /// Whether it is a stale read on a node of a cluster, which needs no leader for anything.
    fn is_stale(&self) -> bool {
        false
    }

    /// The stored procedure whose earlier calls say something about this request's length.
    fn procedure(&self) -> Option<&str> {
        None
    }

    /// What the list of long transactions shows for it. With `None` it is not listed.
    fn describe(&self) -> Option<String>;
}

/// How a request is to be run.
pub(super) struct Terms {
    pub(super) options: Options,
    /// Spans all the attempts, wherever they run.
    pub(super) control: Control,
    /// The deadline in `options`, which also ends the waits between attempts.
    pub(super) deadline: Instant,
    pub(super) length: Length,
    /// It may write, and its time limit is so short that a large append to the log could outlast it.
    pub(super) is_urgent_writer: bool,
}

enum State {
    Run(Place),
    /// Too long for an I/O thread.
    Outgrown,
    /// Waits as a task, and then runs again at this place.
    Parked(Place, Wait, Cause),
    /// Has this key deleted, and then runs again at this place.
    Overdue(Place, Arc<Due>),
    /// It keeps no work, and starts again when something that it read has changed.
    Waiting {
        until_ms: Option<u64>,
    },
    /// A writer runs on commits that may not be on disk yet, so that a hot key can commit many times
    /// in one sync. Its outcome, even an error, would tell of them, and waits for `version`.
    AwaitDurable {
        version: u64,
        outcome: stm::Result<Reply>,
    },
    /// The log has failed. The cause may be gone after a pause, and only a write can find that out.
    AwaitWritable,
    Reply(Result<Reply>),
}

impl State {
    /// What a request in this state waits for.
    fn cause(&self) -> Option<Cause> {
        match self {
            Self::Run(Place::Io) | Self::Outgrown | Self::Reply(_) => None,
            Self::Run(_) | Self::Overdue(..) => Some(Cause::Queue),
            Self::Parked(.., cause) => Some(*cause),
            Self::Waiting { .. } => Some(Cause::Change),
            Self::AwaitDurable { .. } | Self::AwaitWritable => Some(Cause::Log),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// The I/O thread that has the request's task.
    Io,
    /// The trial lane, with a budget that tells long from short.
    Trial,
    Worker,
    /// The blocking lane, for a long transaction that was parked. It may hold a reservation, so it
    /// must not queue for a worker behind others.
    Resumed,
    /// The blocking lane, for a request that never runs anywhere else.
    Blocking,
}

impl Place {
    fn after_parking(self) -> Self {
        if self == Self::Worker { Self::Resumed } else { self }
    }
}

pub(super) struct Life<R> {
    request: R,
    terms: Terms,
    waits: Waits,
    /// Held from when it is first listed as long until its last attempt ends.
    listing: Option<Listing>,
    /// Counts it for the tuner while it is queued or running, but not while it is parked.
    pass: Option<Pass>,
    /// Set when it starts over, to the version that the log lost or to zero.
    lost_version: Option<u64>,
    overdue_keys: u32,
    suspensions: u8,
    attendance: Option<Attendance>,
    waiting: Option<Box<Waiting>>,
    /// In a cluster, the epoch that a writer is bound to, since the next leader may get a copy of it.
    epoch: Option<u64>,
}

impl<R: Runnable> Life<R> {
    pub(super) fn new(request: R, terms: Terms) -> Self {
        Self {
            request,
            terms,
            waits: Waits::Untimed,
            listing: None,
            pass: None,
            lost_version: None,
            overdue_keys: 0,
            suspensions: 0,
            attendance: None,
            waiting: None,
            epoch: None,
        }
    }

    /// Goes as far as it can on this thread, which for most requests is to the reply. A request
    /// that `outlives_client` can be asked for again, and so is finished even if nobody waits.
    #[inline]
    pub(super) fn start(mut self, service: &Arc<Service>, outlives_client: bool) -> Answer {
        if service.cluster.get().is_some() && !self.terms.options.is_read_only() {
            self.epoch = Some(service.store.epoch_start());
        }
        let habit = self.request.procedure().map(|name| service.scheduler.habits.of(name));
        let state = match self.first_state() {
            // Once it has committed, its time limit can no longer end its wait for the log.
            State::Run(place)
                if self.terms.is_urgent_writer
                    && let Some(wait) = end_of_large_append(service) =>
            {
                State::Parked(place, wait, Cause::Log)
            }
            State::Run(Place::Io) if habit.is_none_or(Habit::is_worth_a_try) => {
                self.attempt(service, Place::Io)
            }
            State::Run(Place::Io) => State::Outgrown,
            state => state,
        };
        habit.inspect(|habit| habit.note(matches!(state, State::Outgrown)));
        self.go_on_later(service, state, outlives_client)
    }

    /// Like `start`, but unless the request commits at its first attempt, this gives it back.
    pub(super) fn start_if_it_commits(mut self, service: &Arc<Service>) -> Result<Answer, R> {
        match self.attempt(service, Place::Io) {
            state @ (State::Reply(Ok(_)) | State::AwaitDurable { outcome: Ok(_), .. }) => {
                Ok(self.go_on_later(service, state, false))
            }
            _ => Err(self.request),
        }
    }

    #[inline]
    fn go_on_later(
        mut self,
        service: &Arc<Service>,
        state: State,
        outlives_client: bool,
    ) -> Answer {
        let state = match state {
            State::Reply(reply) => return Answer::Now(reply),
            State::AwaitDurable { version, outcome: Ok(reply) }
                if self.terms.control.has_written() =>
            {
                return self.answer_commit(Arc::clone(service), version, reply, outlives_client);
            }
            state => state,
        };

        let has_ended = matches!(state, State::AwaitDurable { .. });
        let waits = if has_ended { Waits::OnlyLog } else { Waits::timed() };
        self.waits = waits.clone();
        let canceller = Canceller::new(self.terms.control.clone());
        let for_client = (!outlives_client).then(|| canceller.clone());
        self.attendance = (!has_ended).then(Attendance::default);
        let attendance = self.attendance.clone();
        let reply = self.go_on(Arc::clone(service), canceller, state);
        let answer = if outlives_client && !has_ended {
            Answer::regardless(reply)
        } else {
            Answer::cancellable(for_client, reply)
        };
        answer.with_waits(waits).attended(attendance)
    }

    /// The whole life, for a caller that is already a task.
    pub(super) async fn run(self, service: Arc<Service>, canceller: Canceller) -> Result<Reply> {
        let state = self.first_state();
        self.go_on(service, canceller, state).await
    }

    /// Like `run`, but a request that `is_long` does not try an I/O thread first.
    pub(super) async fn run_expecting(
        self,
        is_long: bool,
        service: Arc<Service>,
        canceller: Canceller,
    ) -> Result<Reply> {
        let state = if is_long { State::Outgrown } else { self.first_state() };
        self.go_on(service, canceller, state).await
    }

    fn first_state(&self) -> State {
        State::Run(if self.terms.length == Length::Blocking { Place::Blocking } else { Place::Io })
    }

    async fn go_on(
        mut self,
        service: Arc<Service>,
        canceller: Canceller,
        mut state: State,
    ) -> Result<Reply> {
        // However this future ends early, the transaction stops and frees its reservation.
        let cancel = canceller.on_drop();
        loop {
            self.waits.enter(state.cause());
            if !matches!(state, State::Run(Place::Io) | State::Waiting { .. } | State::Reply(_)) {
                self.waiting.iter_mut().for_each(|waiting| waiting.limit_turn(&service));
            }
            state = match state {
                State::Run(Place::Io) => self.attempt(&service, Place::Io),
                State::Run(place) => {
                    // Boxed, like the next, so that a request which only awaits the log stays small.
                    let moved = Box::pin(self.attempt_elsewhere(&service, &canceller, place)).await;
                    (self, state) = moved.map_err(|error| to_proto_error(&error))?;
                    state
                }
                State::Outgrown if service.scheduler.is_idle() => State::Run(Place::Worker),
                State::Outgrown => State::Run(Place::Trial),
                State::Parked(place, wait, _) => Box::pin(self.park(&canceller, place, wait)).await,
                State::Overdue(place, due) => {
                    Box::pin(self.expire(&service, &canceller, place, &due)).await
                }
                State::Waiting { until_ms } => {
                    Box::pin(self.wait_for_change(&service, &canceller, until_ms)).await
                }
                State::AwaitDurable { version, outcome } => {
                    self.await_durable(&service, version, outcome).await
                }
                State::AwaitWritable => Box::pin(self.await_writable(&service, &canceller)).await,
                State::Reply(reply) => {
                    if reply.is_ok() {
                        cancel.disarm();
                    }
                    return reply;
                }
            };
        }
    }

    /// Waits for a thread of `place`, and makes one attempt there. Fails if it gets no thread.
    async fn attempt_elsewhere(
        mut self,
        service: &Arc<Service>,
        canceller: &Canceller,
        place: Place,
    ) -> stm::Result<(Self, State)> {
        let (scheduler, deadline) = (&service.scheduler, self.terms.deadline);
        let seat = (place == Place::Worker).then(|| scheduler.workers.take_seat()).transpose()?;
        if place == Place::Worker || (self.listing.is_none() && place != Place::Trial) {
            self.list(service, canceller, Progress::Queued);
        }
        if matches!(place, Place::Worker | Place::Resumed) {
            self.pass = Some(scheduler.gate.enter());
        }
        let shared = Arc::clone(service);
        let work = move || {
            let state = self.attempt(&shared, place);
            (self, state)
        };
        match seat {
            Some(seat) => scheduler.workers.run(seat, canceller, deadline, work).await,
            None if place == Place::Trial => scheduler.trial_lane.run(deadline, work).await,
            None => scheduler.blocking_lane.run(deadline, work).await,
        }
    }

    /// Shows it among the long transactions.
    fn list(&mut self, service: &Service, canceller: &Canceller, progress: Progress) {
        if self.listing.is_none() {
            let add = |name| service.scheduler.long_txns.add(name, canceller.clone());
            self.listing = self.request.describe().map(add);
        }
        self.listing.iter().for_each(|listing| listing.mark(progress));
    }

    /// Makes one attempt on this thread, which is one of `place`.
    #[inline]
    fn attempt(&mut self, service: &Service, place: Place) -> State {
        self.waits.enter(None);
        self.listing.iter().for_each(|listing| listing.mark(Progress::Running));
        let Self { request, terms, epoch, suspensions, .. } = self;
        // A first join writes, so a reader would wait only to fail.
        let may_suspend = *suspensions < MOST_SUSPENSIONS && !terms.options.is_read_only();
        let options = terms.options.clone().control(terms.control.clone());
        let options = options.no_wait(true).suspendable(may_suspend);
        let outcome = catch_panic(|| match place {
            _ if epoch.is_some_and(|epoch| epoch != service.store.epoch_start()) => {
                Err(stm::Error::Unwritable)
            }
            Place::Io if terms.length == Length::Short => {
                request.attempt(service, &options, Thread::Io)
            }
            Place::Io => request.attempt(service, &options.budget(IO_BUDGET), Thread::Io),
            Place::Trial => trial::run(|budget| {
                request.attempt(service, &options.clone().budget(budget), Thread::MayBlock)
            }),
            Place::Worker | Place::Resumed | Place::Blocking => {
                request.attempt(service, &options, Thread::MayBlock)
            }
        });
        let outcome = outcome.flatten();
        if let Some(pass) = self.pass.take() {
            pass.leave(outcome.is_ok());
        }
        match outcome {
            Err(stm::Error::WouldWait) => self.blocked_at(place),
            Err(stm::Error::Overdue(_)) if self.request.is_stale() => {
                self.terms.options = self.terms.options.clone().hide_overdue(true);
                State::Run(place)
            }
            Err(stm::Error::Overdue(due)) => State::Overdue(place, due),
            Err(stm::Error::Waiting { until_ms }) => self.begin_wait(service, until_ms),
            Err(stm::Error::Suspended { ticket }) => {
                self.suspensions += 1;
                let end = Box::pin(service.detached.end_of_run(ticket));
                State::Parked(place.after_parking(), end, Cause::Detached)
            }
            Err(stm::Error::OverBudget) if place == Place::Io => State::Outgrown,
            Err(stm::Error::OverBudget) if place == Place::Trial => State::Run(Place::Worker),
            outcome => self.conclude(service, outcome),
        }
    }

    #[cold]
    fn blocked_at(&self, place: Place) -> State {
        let obstacle = self.terms.control.take_obstacle();
        let cleared = async {
            match obstacle {
                Some(obstacle) => obstacle.await,
                None => tokio::task::yield_now().await,
            }
        };
        State::Parked(place.after_parking(), Box::pin(cleared), Cause::Reservation)
    }

    async fn park(&mut self, canceller: &Canceller, place: Place, wait: Wait) -> State {
        debug_assert!(self.pass.is_none() && place != Place::Worker, "parking frees the worker");
        canceller.set_keeps_long_work(place == Place::Resumed);
        tokio::select! {
            biased;
            interrupt = canceller.interrupt(self.terms.deadline) => reply_to(Err(interrupt)),
            // A wait that is already over still counts against the task's turn on its thread.
            () = tokio::task::coop::cooperative(wait) => {
                canceller.set_keeps_long_work(false);
                State::Run(place)
            }
        }
    }

    async fn expire(
        &mut self,
        service: &Service,
        canceller: &Canceller,
        place: Place,
        due: &Due,
    ) -> State {
        self.overdue_keys += 1;
        let all = place != Place::Io || self.overdue_keys > MOST_SINGLE_EXPIRIES;
        tokio::select! {
            biased;
            interrupt = canceller.interrupt(self.terms.deadline) => reply_to(Err(interrupt)),
            is_gone = service.expire(due, all) => match is_gone {
                true => State::Run(place),
                false => self.after_failed_expiry(service, State::Run(place)),
            },
        }
    }
}

fn reply_to(outcome: stm::Result<Reply>) -> State {
    State::Reply(outcome.map_err(|error| to_proto_error(&error)))
}
