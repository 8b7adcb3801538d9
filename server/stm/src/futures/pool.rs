//! The worker threads, and the gate through which long transactions reach them.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

/// Only the pages that are touched use memory.
const STACK_BYTES: usize = 16 << 20;
const IDLE_PERIOD: Duration = Duration::from_millis(500);
const IDLE_CALLS: u32 = 6;

type Work = Box<dyn FnOnce() + Send>;

/// Dropping it lets the workers finish what is queued and end. It does not wait for them, since the
/// last owner may be one of them.
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    workers: usize,
    queues: Mutex<Queues>,
    work_arrived: Condvar,
    /// The most workers that one transaction may use.
    futures_per_txn: AtomicUsize,
    /// Copies of what `queues` implies, written under its lock for readers that take none.
    free_workers: AtomicUsize,
    top_level_starved: AtomicBool,
}

struct Queues {
    top_level: VecDeque<Work>,
    /// Requests from running transactions for a worker to run their futures.
    help: VecDeque<Work>,
    max_top_level: usize,
    running_top_level: usize,
    running: usize,
    closed: bool,
}

impl Pool {
    pub fn new(workers: usize, on_idle: Option<fn()>) -> Self {
        let shared = Arc::new(Shared {
            workers,
            queues: Mutex::new(Queues {
                top_level: VecDeque::new(),
                help: VecDeque::new(),
                max_top_level: workers,
                running_top_level: 0,
                running: 0,
                closed: false,
            }),
            work_arrived: Condvar::new(),
            futures_per_txn: AtomicUsize::new(workers),
            free_workers: AtomicUsize::new(workers),
            top_level_starved: AtomicBool::new(false),
        });
        for number in 0..workers {
            let shared = Arc::clone(&shared);
            let thread = std::thread::Builder::new().name(format!("tinedb-worker-{number}"));
            thread
                .stack_size(STACK_BYTES)
                .spawn(move || shared.work(on_idle))
                .expect("a worker thread starts");
        }
        Self(shared)
    }

    pub fn workers(&self) -> usize {
        self.0.workers
    }

    pub fn futures_per_txn(&self) -> usize {
        self.0.futures_per_txn.load(Relaxed)
    }

    pub fn has_free_worker(&self) -> bool {
        self.0.free_workers.load(Relaxed) > 0
    }

    /// Whether a transaction has passed the gate but finds no worker, so that a helper should yield.
    pub fn is_top_level_starved(&self) -> bool {
        self.0.top_level_starved.load(Relaxed)
    }

    pub fn set_parallelism(&self, top_level: usize, futures_per_txn: usize) {
        self.0.futures_per_txn.store(futures_per_txn.clamp(1, self.0.workers), Relaxed);
        self.0.update(|queues| {
            queues.max_top_level = top_level.clamp(1, self.0.workers);
            (0..queues.admitted()).for_each(|_| _ = self.0.work_arrived.notify_one());
        });
    }

    pub fn run_top_level(&self, work: impl FnOnce() + Send + 'static) {
        self.0.update(|queues| queues.top_level.push_back(Box::new(work)));
        self.0.work_arrived.notify_one();
    }

    pub fn run_helper(&self, work: impl FnOnce() + Send + 'static) {
        self.0.update(|queues| queues.help.push_back(Box::new(work)));
        self.0.work_arrived.notify_one();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.0.update(|queues| queues.closed = true);
        self.0.work_arrived.notify_all();
    }
}

impl Shared {
    fn work(&self, on_idle: Option<fn()>) {
        let (mut queues, mut idle_calls_left) = (self.queues.lock(), 0);
        loop {
            let is_top_level = queues.admitted() > 0;
            let queue = if is_top_level { &mut queues.top_level } else { &mut queues.help };
            let Some(work) = queue.pop_front() else {
                if queues.closed {
                    return;
                }
                match on_idle.filter(|_| idle_calls_left > 0) {
                    None => self.work_arrived.wait(&mut queues),
                    Some(on_idle) => {
                        if self.work_arrived.wait_for(&mut queues, IDLE_PERIOD).timed_out() {
                            idle_calls_left -= 1;
                            MutexGuard::unlocked(&mut queues, on_idle);
                        }
                    }
                }
                continue;
            };
            idle_calls_left = IDLE_CALLS;
            queues.running += 1;
            queues.running_top_level += usize::from(is_top_level);
            self.publish(&queues);
            // The panic hook has reported a panic by now, and the worker must outlive it.
            MutexGuard::unlocked(&mut queues, || drop(catch_unwind(AssertUnwindSafe(work))));
            queues.running -= 1;
            queues.running_top_level -= usize::from(is_top_level);
            self.publish(&queues);
        }
    }

    fn update(&self, change: impl FnOnce(&mut Queues)) {
        let mut queues = self.queues.lock();
        change(&mut queues);
        self.publish(&queues);
    }

    fn publish(&self, queues: &Queues) {
        let idle = self.workers - queues.running;
        self.free_workers.store(idle.saturating_sub(queues.admitted()), Relaxed);
        self.top_level_starved.store(queues.admitted() > idle, Relaxed);
    }
}

impl Queues {
    /// How many queued transactions the gate would let through now.
    fn admitted(&self) -> usize {
        self.top_level.len().min(self.max_top_level.saturating_sub(self.running_top_level))
    }
}
