//! A read-only transaction that is kept up to date.
//!
//! Each run is a repair of the one before. But a repair compares two snapshots, and a memo that is
//! good for days must not hold its snapshot that long. So between runs the memos are `kept` without
//! one, and tripwires tell which of them a commit has made stale.

mod kept;
mod splits;

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use self::kept::Kept;
use self::splits::KeptSplits;
use super::Txn;
use super::run::{Finished, Setting};
use crate::engine::Engines;
use crate::error::{Error, Result};
use crate::futures::{Crew, View};
use crate::memory::{Reads, SharedReads, Snapshot, Value};
use crate::options::{Committed, Options, Stats};
use crate::waiting::{Alarm, Tripwire, Waiters};

/// The splits are checked for being uneven after this many writes, since that takes a while.
const WRITES_PER_SPLIT_CHECK: usize = 64;

/// By the address of each read set, which stays its own while the set is held here.
type Tripwires<V> = HashMap<usize, (SharedReads, Tripwire<V>), foldhash::fast::FixedState>;

/// A read-only transaction that runs again and again, from [`Store::live`](crate::Store::live).
///
/// A run reuses each [keyed](Txn::fork_keyed) future of the last one whose reads no commit has
/// written since, and divides ranges as that did. Between runs it holds no snapshot.
pub struct Live<V: Value> {
    engines: Arc<Engines<V>>,
    waiters: Waiters<V>,
    alarm: Arc<Alarm>,
    futures: Kept<V>,
    splits: KeptSplits,
    tripwires: Tripwires<V>,
}

impl<V: Value> Live<V> {
    pub(crate) fn new(engines: &Arc<Engines<V>>, waiters: &Waiters<V>) -> Self {
        let (alarm, futures, splits, tripwires) = Default::default();
        let (engines, waiters) = (Arc::clone(engines), waiters.clone());
        Self { engines, waiters, alarm, futures, splits, tripwires }
    }

    /// Runs `body`, which must be the same code each time, on the newest visible snapshot.
    ///
    /// Before the first run, the [version](crate::Widening::since) at which the feed was widened must be
    /// visible. `catch_up` must return only when every commit that is visible has been given to
    /// [`Waiters::committed`].
    ///
    /// In the statistics, `reruns` counts the futures that had to run again.
    pub fn run<T>(
        &mut self,
        options: &Options,
        catch_up: impl FnOnce(),
        mut body: impl FnMut(&mut Txn<V>) -> Result<T>,
    ) -> Result<Committed<T>> {
        let options = Options { read_only: true, keeps_reads: true, ..options.clone() };
        let crew = Crew::new(self.engines.local(), &options);
        let view = View::of(Snapshot::visible(&crew.engine.memory));
        let snapshot = view.snapshot();
        for (reads, _) in self.tripwires.values() {
            snapshot.protect_own((**reads).as_ref());
        }
        catch_up();
        self.alarm.reset();

        if self.alarm.take_writes(WRITES_PER_SPLIT_CHECK) {
            self.splits.drop_uneven(snapshot);
        }
        *crew.splits.lock() = self.splits.take();
        let mut history = self.futures.revive(&view, &|reads| self.still_holds(reads));
        let setting = Setting::top_level(&crew, Some(Instant::now()));
        let finished = loop {
            match setting.run(view.clone(), &mut history, &mut body) {
                Err(Error::Stale) => {}
                finished => break finished,
            }
        };
        self.splits.keep(std::mem::take(&mut *crew.splits.lock()), snapshot);
        // After an interrupt nobody knows what it would have read, so any moment may be a change.
        let Finished { result, observed, effects, .. } =
            finished.inspect_err(|_| self.alarm.ring())?;

        self.follow(&(Arc::new(observed) as SharedReads), snapshot);
        self.futures = Kept::of(history.as_deref());
        let (version, reruns) = (snapshot.version().0, crew.reruns.load(Relaxed));
        options.control.iter().for_each(|control| control.set_version(version, false));
        let stats = Stats { attempts: 1, futures: effects.futures as u64, reruns };
        result.map(|value| Committed { value, version, stats })
    }

    /// Ends once a commit has written something that the last run read, or at once if that run was
    /// interrupted by anything but its own [wait](Txn::wait_for_change).
    pub fn changed(&self) -> impl Future<Output = ()> + Send + use<V> {
        let alarm = Arc::clone(&self.alarm);
        poll_fn(move |context| alarm.poll_rung(context.waker()))
    }

    fn still_holds(&self, reads: &Reads) -> bool {
        let is_intact = || self.tripwires.get(&address(reads)).is_some_and(|it| !it.1.is_tripped());
        !reads.is_volatile()
            && (!reads.has_own() || is_intact())
            && reads.shared().all(|inner| self.still_holds((**inner).as_ref()))
    }

    /// Leaves a tripwire on each part of `whole`, and on nothing else.
    fn follow(&mut self, whole: &SharedReads, snapshot: &Snapshot<V>) {
        let room = Tripwires::with_capacity_and_hasher(self.tripwires.len(), Default::default());
        let mut old = std::mem::replace(&mut self.tripwires, room);
        let mut parts = vec![whole];
        while let Some(part) = parts.pop() {
            let reads = (**part).as_ref();
            parts.extend(reads.shared());
            if reads.has_own() {
                let new = || Tripwire::new(&self.waiters, reads, snapshot, &self.alarm);
                let followed =
                    || old.remove(&address(reads)).unwrap_or_else(|| (part.clone(), new()));
                self.tripwires.entry(address(reads)).or_insert_with(followed);
            }
        }
    }
}

impl<V: Value> Txn<V> {
    /// Says that the code has used something from outside the store, such as the time, that differs
    /// from one run of a [`Live`] transaction to the next. The next does not reuse this future.
    pub fn depend_on_run(&mut self) {
        if self.crew.options.keeps_reads {
            self.observed.stored.make_volatile();
        }
    }
}

fn address(reads: &Reads) -> usize {
    std::ptr::from_ref(reads).addr()
}
