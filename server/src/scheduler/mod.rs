//! The threads on which a transaction can run, and how many run at once.
//!
//! | Threads | For |
//! |---|---|
//! | the I/O threads | the first attempt of most requests; see `habits` for the exceptions |
//! | the trial lane | finding out whether a transaction that outgrew an I/O thread is long |
//! | the workers | long transactions, through a bounded `queue` and the gate of `tuning` |
//! | the blocking lane | work that must not queue behind long transactions, and has no budget |
//! | the codec lane | decoding and encoding large messages |
//!
//! No thread here waits for another transaction. The service decides where a request goes next.

mod canceller;
mod habits;
mod lane;
mod long_txns;
mod queue;
pub(crate) mod trial;
pub(crate) mod tuning;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode};
use tinedb_stm::{self as stm, Control, Options, Store, Txn};
use tokio::runtime::Handle;

use crate::Config;
pub(crate) use canceller::Canceller;
pub(crate) use habits::Habit;
use habits::Habits;
use lane::Lane;
use long_txns::LongTxns;
pub(crate) use long_txns::{Listing, LongTxn, Progress};
use queue::WorkerQueue;
use tuning::Gate;

const TRIAL_THREADS: usize = 32;
const BLOCKING_THREADS: usize = 384;
const CODEC_THREADS: usize = 8;
/// The size of tokio's blocking pool, from which every lane takes its threads.
const POOL_THREADS: usize = 512;
const _: () = assert!(
    TRIAL_THREADS + BLOCKING_THREADS + CODEC_THREADS < POOL_THREADS,
    "a full lane must not starve another"
);
const LANE_QUEUE_LENGTH: usize = 16_384;

/// What kind of thread an attempt runs on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thread {
    /// Other connections are waiting for it.
    Io,
    MayBlock,
}

impl Thread {
    /// Comes before slow work that the engine cannot interrupt, such as compiling. On an I/O thread
    /// it ends the attempt, so that the next one runs elsewhere.
    pub(crate) fn leave_io(self, txn: &mut Txn<Packed>) -> stm::Result<()> {
        if self == Self::Io { txn.leave_budget() } else { Ok(()) }
    }
}

pub(crate) struct Scheduler {
    pub(crate) long_txns: Arc<LongTxns>,
    pub(crate) habits: Habits,
    pub(crate) gate: Arc<Gate>,
    pub(crate) workers: WorkerQueue,
    pub(crate) trial_lane: Lane,
    pub(crate) blocking_lane: Lane,
    codec_lane: Lane,
    pub(crate) runtime: Handle,
    time_limit: Duration,
}

impl Scheduler {
    pub(crate) fn new(store: Store<Packed>, gate: Arc<Gate>, config: &Config) -> Self {
        Self {
            long_txns: Arc::default(),
            habits: Habits::new(),
            gate,
            workers: WorkerQueue::new(store, config.max_queued_txns),
            trial_lane: Lane::new(TRIAL_THREADS, LANE_QUEUE_LENGTH),
            blocking_lane: Lane::new(BLOCKING_THREADS, LANE_QUEUE_LENGTH),
            codec_lane: Lane::new(CODEC_THREADS, LANE_QUEUE_LENGTH),
            runtime: Handle::current(),
            time_limit: config.limits.txn_time,
        }
    }

    /// Whether a worker would start a transaction at once. Both tests are needed: the futures of an
    /// open transaction can hold every worker while no long transaction is listed.
    pub(crate) fn is_idle(&self) -> bool {
        !self.long_txns.has_any_busy() && self.workers.has_free_worker()
    }

    /// Queues work that nobody waits for, unless requests may need the room.
    pub(crate) fn run_if_room(
        self: &Arc<Self>,
        procedure: String,
        work: impl FnOnce(Options) + Send + 'static,
    ) {
        if self.workers.is_half_full() {
            return;
        }
        let Ok(seat) = self.workers.take_seat() else { return };
        let scheduler = Arc::clone(self);
        self.runtime.spawn(async move {
            let deadline = Instant::now() + scheduler.time_limit;
            let canceller = Canceller::new(Control::new());
            let _cancel = canceller.on_drop();
            let options = Options::new().deadline(deadline).control(canceller.control().clone());
            let listing = scheduler.long_txns.add(procedure, canceller.clone());
            let pass = scheduler.gate.enter();
            let work = move || {
                listing.mark(Progress::Running);
                work(options);
                pass.leave(false);
            };
            _ = scheduler.workers.run(seat, &canceller, deadline, work).await;
        });
    }

    /// Decodes or encodes a large message, away from the I/O threads.
    pub(crate) async fn run_codec<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.codec_lane.run_without_fail(work).await
    }
}

/// Drops `value` away from the I/O threads, since freeing a large transaction is long work too.
pub(crate) fn drop_elsewhere(value: impl Send + 'static) {
    if let Ok(runtime) = Handle::try_current() {
        runtime.spawn_blocking(move || drop(value));
    }
}

/// Turns a panic into the failure of the one request that met it.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> T) -> stm::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or_else(|| panic.downcast_ref::<&str>().copied());
        stm::Error::Panicked(message.unwrap_or("no message").to_owned())
    })
}

fn overloaded(message: &str) -> stm::Error {
    stm::Error::abort(Error::new(ErrorCode::Overloaded, message))
}
