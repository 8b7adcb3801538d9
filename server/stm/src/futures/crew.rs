//! What all the runs of one transaction share, and the workers that help it.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::signal::Signal;
use super::{HashMap, Job, Scope};
use crate::engine::Engine;
use crate::error::Error;
use crate::memory::{Follower, Snapshot, Value};
use crate::options::Options;
use crate::range::Range;

/// Waking a helper for fewer tasks than this costs more than it saves.
const TASKS_PER_HELPER: usize = if cfg!(test) { 1 } else { 4 };

/// The range, the number of parts if one was given, and how many keys the transaction had written in
/// the range.
pub(crate) type SplitRequest = (Range, Option<usize>, usize);
pub(crate) type Splits = HashMap<SplitRequest, Vec<Range>>;

pub(crate) struct Crew<V: Value> {
    pub engine: Arc<Engine<V>>,
    pub options: Options,
    /// Raised whenever a future is forked, claimed, finished or placed, or a run is halted.
    pub signal: Signal,
    /// An interrupt that one run met and that ends them all.
    pub fatal: OnceLock<Error>,
    /// The earliest deadline of a value that any of its runs has read.
    pub earliest_deadline: AtomicU64,
    pub reruns: AtomicU64,
    /// Whether any code has run ahead of a future.
    pub has_speculated: AtomicBool,
    /// Answers of `split`, which must not change with the snapshot or a repair would reuse nothing.
    pub splits: Mutex<Splits>,
    /// Whether a conflict would be repaired, which is when the trail is worth following.
    pub is_repairable: AtomicBool,
    follower: OnceLock<Follower<V>>,
    /// The scopes that have a future to hand out, oldest first. Lock it after a scope, never before.
    offering: Mutex<Vec<Arc<Scope<V>>>>,
    /// Helpers that were asked for and have not left. It falls only under the lock of `offering`.
    recruited: AtomicUsize,
    /// Those of them that have a worker, and those that are running a future.
    present: AtomicUsize,
    busy: AtomicUsize,
}

impl<V: Value> Crew<V> {
    pub fn new(engine: &Arc<Engine<V>>, options: &Options) -> Arc<Self> {
        Arc::new(Self {
            engine: Arc::clone(engine),
            options: options.clone(),
            signal: Signal::default(),
            fatal: OnceLock::new(),
            earliest_deadline: AtomicU64::new(u64::MAX),
            reruns: AtomicU64::new(0),
            has_speculated: AtomicBool::new(false),
            splits: Mutex::default(),
            is_repairable: AtomicBool::new(false),
            follower: OnceLock::new(),
            offering: Mutex::default(),
            recruited: AtomicUsize::new(0),
            present: AtomicUsize::new(0),
            busy: AtomicUsize::new(0),
        })
    }

    /// The thread of the top level counts as one of the transaction's workers.
    pub fn max_helpers(&self) -> usize {
        if self.options.is_sequential { 0 } else { self.engine.pool.futures_per_txn() - 1 }
    }

    /// Whether a helper is free, or about to be, to take a future that is on offer.
    pub fn has_spare_helper(&self) -> bool {
        let present = self.present.load(SeqCst);
        present > self.busy.load(SeqCst)
            || (present < self.max_helpers() && self.engine.pool.has_free_worker())
    }

    pub(super) fn offer(&self, scope: &Arc<Scope<V>>) {
        self.offering.lock().push(Arc::clone(scope));
    }

    pub(super) fn withdraw(&self, scope: &Scope<V>) {
        self.offering.lock().retain(|other| !std::ptr::eq(&**other, scope));
    }

    /// Asks the pool for one more helper, if the transaction may have it. Each helper that finds
    /// more work than it can take asks for the next.
    pub(super) fn recruit(self: &Arc<Self>) {
        let max = self.max_helpers();
        if self.recruited.fetch_update(SeqCst, SeqCst, |n| (n < max).then_some(n + 1)).is_ok() {
            self.queue_helper();
        }
    }

    /// Claims a future on offer. With `within`, only one that descends from that scope: any other
    /// might come to wait for the run whose stack it would be sitting on.
    pub fn claim(&self, within: Option<&Scope<V>>) -> Option<Job<V>> {
        loop {
            let offering = self.offering.lock();
            let scope = offering
                .iter()
                .find(|scope| within.is_none_or(|outer| scope.is_within(outer)))?
                .clone();
            drop(offering);
            if let Some(job) = scope.claim_next() {
                return Some(job);
            }
        }
    }

    /// Says that futures are reading long ranges of `snapshot`, which are best validated against
    /// what others write from now on.
    pub fn follow_trail(&self, snapshot: &Snapshot<V>) {
        if self.is_repairable.load(Relaxed) {
            self.follower.get_or_init(|| snapshot.follow());
        }
    }

    pub fn is_following(&self) -> bool {
        self.follower.get().is_some()
    }

    /// Runs `job` here and on the helpers that the transaction may have, for so many `tasks`. It
    /// returns when this thread's run does, so the job must claim its tasks, and may start late.
    pub fn share(&self, tasks: usize, job: impl Fn() + Clone + Send + 'static) {
        for _ in 0..self.max_helpers().min(tasks / TASKS_PER_HELPER) {
            self.engine.pool.run_helper(job.clone());
        }
        job();
    }

    pub fn count_rerun(&self) {
        self.reruns.fetch_add(1, Relaxed);
        self.engine.counters.reruns.fetch_add(1, Relaxed);
    }

    fn queue_helper(self: &Arc<Self>) {
        let crew = Arc::clone(self);
        self.engine.pool.run_helper(move || crew.help());
    }

    fn help(self: Arc<Self>) {
        self.present.fetch_add(1, SeqCst);
        let comes_back = loop {
            let seen = self.signal.count();
            let surplus = self.recruited.load(SeqCst) > self.max_helpers();
            if !surplus {
                if self.engine.pool.is_top_level_starved() {
                    break true;
                }
                if let Some(job) = self.claim(None) {
                    self.busy.fetch_add(1, SeqCst);
                    self.signal.notify();
                    job.run();
                    self.busy.fetch_sub(1, SeqCst);
                    continue;
                }
                if self.signal.spin(seen) && !self.offering.lock().is_empty() {
                    continue;
                }
            }
            let offering = self.offering.lock();
            if offering.is_empty() || self.recruited.load(SeqCst) > self.max_helpers() {
                self.recruited.fetch_sub(1, SeqCst);
                break false;
            }
        };
        self.present.fetch_sub(1, SeqCst);
        self.signal.notify();
        if comes_back {
            self.queue_helper();
        }
    }
}
