//! Chooses the thread that runs a transaction, so that short ones pass long ones.
//!
//! Nobody knows beforehand how long a transaction is, so it is tried where that is cheapest, and
//! started again further down when it turns out to need more:
//!
//! ```text
//! the I/O thread, for 1 ms ── needs a reserved key ──► a trial in the waiting lane
//!    │ forks, outlasts it, or has a habit of either      ▲            │
//!    ▼                                                   │            │
//! a trial in the retry lane ── needs a reserved key ─────┘            │
//!    │ is long                                                        │
//!    ▼                                                                │
//! the queue, then a worker ◄───────────── is long ────────────────────┘
//! ```

mod answer;
mod habits;
mod lane;
mod queue;
mod registry;
mod stop;
#[cfg(test)]
mod tests;
mod trial;
pub(crate) mod tuning;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_proto::{Reply, Result, Value};
use tinedb_stm::{self as stm, Control, Options, Store};
use tokio::runtime::Handle;

use crate::Config;
use crate::scheduler::tuning::Gate;
pub(crate) use answer::Answer;
use habits::{Habit, Habits};
use lane::Lane;
use queue::Queue;
pub(crate) use registry::{LongTxn, Registry};
use stop::{Stop, catch_panic};

const IO_BUDGET: Duration = Duration::from_millis(1);

// Together these stay below the 512 threads of tokio's blocking pool, so no lane starves another.
const RETRY_THREADS: usize = 32;
const WAITING_THREADS: usize = 128;
const OPEN_THREADS: usize = 256;
const CODEC_THREADS: usize = 8;
const LANE_QUEUE_LENGTH: usize = 16_384;

/// Where an attempt runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thread {
    /// Other connections are waiting for it. Slow work that the engine cannot interrupt, such as
    /// compiling, must give up with `OverBudget` instead.
    Io,
    MayBlock,
}

/// A transaction that can be attempted until it ends with something other than `OverBudget` or
/// `WouldWait`.
pub(crate) trait Job {
    fn attempt(&self, options: &Options, thread: Thread) -> stm::Result<Reply>;

    /// The stored procedure whose earlier calls say something about this job's length.
    fn procedure(&self) -> Option<&str>;

    /// What the registry shows for it.
    fn describe(&self) -> String;
}

/// How a job is to be run.
pub(crate) struct Terms {
    pub(crate) options: Options,
    /// Spans all its attempts, wherever they run.
    pub(crate) control: Control,
    /// The deadline in `options`, which also ends the wait for a thread.
    pub(crate) deadline: Instant,
    /// Its work is bounded whatever the store holds, so it needs no budget and is never long.
    pub(crate) is_bounded: bool,
    /// It can be asked for again, so it is worth finishing when its client has gone.
    pub(crate) outlives_client: bool,
}

/// Cancels a transaction when the request that waits for it is dropped.
pub(crate) struct CancelOnDrop(pub(crate) Control);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

pub(crate) struct Scheduler {
    pub(crate) registry: Arc<Registry>,
    habits: Habits,
    queue: Queue,
    retry: Lane,
    waiting: Lane,
    open: Lane,
    codec: Lane,
    pub(crate) runtime: Handle,
    time_limit: Duration,
}

impl Scheduler {
    pub(crate) fn new(store: Store<Value>, gate: Arc<Gate>, config: &Config) -> Self {
        let registry = Arc::<Registry>::default();
        Self {
            queue: Queue::new(store, gate, Arc::clone(&registry), config.max_queued_txns),
            registry,
            habits: Habits::new(),
            retry: Lane::new(RETRY_THREADS, LANE_QUEUE_LENGTH),
            waiting: Lane::new(WAITING_THREADS, LANE_QUEUE_LENGTH),
            open: Lane::new(OPEN_THREADS, LANE_QUEUE_LENGTH),
            codec: Lane::new(CODEC_THREADS, LANE_QUEUE_LENGTH),
            runtime: Handle::current(),
            time_limit: config.limits.txn_time,
        }
    }

    /// Attempts `job` on this thread. If it needs more, `pack` makes it fit to move on.
    pub(crate) fn run<Here: Job, Moved: Job + Send + 'static>(
        self: &Arc<Self>,
        job: Here,
        mut terms: Terms,
        pack: impl FnOnce(Here) -> Moved,
    ) -> Answer {
        terms.options = terms.options.control(terms.control.clone());
        let habit = job.procedure().map(|procedure| self.habits.of(procedure));
        let outcome = if habit.is_none_or(Habit::is_worth_a_try) {
            let mut options = terms.options.clone().no_wait(true);
            if !terms.is_bounded {
                options = options.budget(IO_BUDGET);
            }
            catch_panic(|| job.attempt(&options, Thread::Io)).flatten()
        } else {
            Err(stm::Error::OverBudget)
        };
        if let Some(habit) = habit {
            habit.note(matches!(outcome, Err(stm::Error::OverBudget)));
        }
        match outcome {
            Err(need @ (stm::Error::OverBudget | stm::Error::WouldWait)) => {
                let answer = if terms.outlives_client { Answer::regardless } else { Answer::later };
                answer(Arc::clone(self).move_on(pack(job), terms, need))
            }
            outcome => Answer::Now(outcome.map_err(|error| Stop::from(error).into())),
        }
    }

    async fn move_on(
        self: Arc<Self>,
        mut job: impl Job + Send + 'static,
        terms: Terms,
        need: stm::Error,
    ) -> Result<Reply> {
        let Terms { options, control, deadline, is_bounded, .. } = terms;
        let _cancel = CancelOnDrop(control.clone());
        let mut outcome = Err(need);

        // With nothing ahead, a worker is as near as the retry lane.
        if matches!(outcome, Err(stm::Error::OverBudget)) && !is_bounded && !self.queue.is_clear() {
            let options = options.clone().no_wait(true);
            (outcome, job) = self.retry.run(deadline, on_trial(job, options)).await?;
        }
        if is_bounded {
            let attempt = move || job.attempt(&options, Thread::MayBlock);
            return Ok(self.waiting.run(deadline, attempt).await?.map_err(Stop::from)?);
        }
        if matches!(outcome, Err(stm::Error::WouldWait)) {
            (outcome, job) = self.waiting.run(deadline, on_trial(job, options.clone())).await?;
        }
        if matches!(outcome, Err(stm::Error::OverBudget)) {
            let procedure = job.describe();
            let attempt = move || job.attempt(&options, Thread::MayBlock);
            outcome =
                self.queue.run(procedure, control, deadline, attempt, stm::Result::is_ok).await?;
        }
        Ok(outcome.map_err(Stop::from)?)
    }

    /// Runs one request of an open transaction. It cannot be started again, so it gets a thread
    /// that may block from the first. With a `procedure`, the registry lists it.
    pub(crate) async fn run_open<T: Send + 'static>(
        &self,
        procedure: Option<String>,
        control: &Control,
        deadline: Instant,
        work: impl FnOnce() -> stm::Result<T> + Send + 'static,
    ) -> Result<T> {
        let registration = procedure.map(|procedure| self.registry.add(procedure, control.clone()));
        let work = move || {
            registration.iter().for_each(|registration| registration.txn.mark_running());
            work()
        };
        Ok(self.open.run(deadline, work).await?.map_err(Stop::from)?)
    }

    /// Queues work that nobody waits for, unless requests may need the room.
    pub(crate) fn run_if_room(
        self: &Arc<Self>,
        procedure: String,
        work: impl FnOnce(Options) + Send + 'static,
    ) {
        let scheduler = Arc::clone(self);
        self.runtime.spawn(async move {
            if scheduler.queue.is_half_full() {
                return;
            }
            let (control, deadline) = (Control::new(), Instant::now() + scheduler.time_limit);
            let _cancel = CancelOnDrop(control.clone());
            let options = Options::new().deadline(deadline).control(control.clone());
            let work = || work(options);
            _ = scheduler.queue.run(procedure, control, deadline, work, |()| false).await;
        });
    }

    /// Decodes or encodes more than `SMALL_BYTES`, away from the I/O threads.
    pub(crate) async fn run_codec<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.codec.run_without_fail(work).await
    }
}

/// Gives the job back, since it may have to move on.
fn on_trial<J: Job>(job: J, options: Options) -> impl FnOnce() -> (stm::Result<Reply>, J) {
    move || (trial::run(&job, &options), job)
}
