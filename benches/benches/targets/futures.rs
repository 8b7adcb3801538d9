//! What futures gain and cost, through the engine's Rust API, on an array of counters.

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_stm::{Key, Options, Result, Store, Txn};

use crate::ratio::{Ratios, Side, Target, time};

/// About a microsecond: a line or two of a procedure's own logic.
const THINKING_STEPS: u32 = 400;

/// Equal slices of counters, one for each task.
#[derive(Clone)]
struct Array {
    store: Store<u64>,
    keys: Arc<[Key]>,
    slice_len: usize,
    /// A task reads each key of its slice, and writes one in this many.
    write_every: usize,
    /// What it computes from each value.
    steps: u32,
}

fn think(value: u64, steps: u32) -> u64 {
    (0..steps).fold(value, |value, _| black_box(value).wrapping_mul(31).rotate_left(7))
}

impl Array {
    fn new(workers: usize, tasks: usize, slice_len: usize, write_every: usize, steps: u32) -> Self {
        let store = Store::with_workers(workers);
        let keys: Arc<[Key]> =
            (0..tasks * slice_len).map(|n| Key::new(format!("cell:{n:07}"))).collect();
        store
            .transact(|txn| keys.iter().try_for_each(|key| txn.put(key, 1)))
            .expect("the array loads");
        store.collect();
        Self { store, keys, slice_len, write_every, steps }
    }

    fn task(&self, txn: &mut Txn<u64>, task: usize) -> Result<u64> {
        let mut sum = 0_u64;
        for (index, key) in self.keys[task * self.slice_len..][..self.slice_len].iter().enumerate()
        {
            let value = txn.get(key)?.unwrap_or(0);
            sum = sum.wrapping_add(think(value, self.steps));
            if index % self.write_every == 0 {
                txn.put(key, value + 1)?;
            }
        }
        Ok(sum)
    }

    /// Times one transaction, commit included. The collector's share is left out of both sides.
    fn time(
        self: &Arc<Self>,
        with_futures: bool,
        count: usize,
        task: fn(&Self, &mut Txn<u64>, usize) -> Result<u64>,
    ) -> Duration {
        self.store.collect();
        time(|| {
            self.store.transact(|txn| self.run(txn, with_futures, count, task)).expect("it commits")
        })
    }

    fn run(
        self: &Arc<Self>,
        txn: &mut Txn<u64>,
        with_futures: bool,
        count: usize,
        task: fn(&Self, &mut Txn<u64>, usize) -> Result<u64>,
    ) -> Result<u64> {
        if !with_futures {
            return (0..count).try_fold(0, |sum, number| Ok(sum ^ task(self, txn, number)?));
        }
        let fork = |number| {
            let array = Arc::clone(self);
            txn.fork(move |txn| task(&array, txn, number))
        };
        let futures = (0..count).map(fork).collect::<Result<Vec<_>>>()?;
        futures.iter().try_fold(0, |sum, future| Ok(sum ^ txn.join(future)?))
    }

    fn task_on_one_key(&self, txn: &mut Txn<u64>, task: usize) -> Result<u64> {
        let total = txn.get("total")?.unwrap_or(0);
        let sum = self.task(txn, task)?;
        txn.put("total", total + 1).map(|()| sum)
    }

    /// The times of a repair with its commit, and of the first attempt, which lost to one rival write.
    fn repair_and_first_run(self: &Arc<Self>, count: usize) -> (Duration, Duration) {
        let (start, mut first_end) = (Instant::now(), None);
        let body = |txn: &mut Txn<u64>| {
            let sum = self.run(txn, true, count, Self::task)?;
            if first_end.is_none() {
                first_end = Some(Instant::now());
                let key = &self.keys[self.keys.len() / 2];
                self.store.transact(|rival| {
                    rival.get(key).and_then(|value| rival.put(key, value.unwrap_or(0) + 7))
                })?;
            }
            Ok(sum)
        };
        let stats = self.store.transact_with(&Options::new(), body).expect("it commits").stats;
        assert_eq!((stats.attempts, stats.reruns), (2, 1));
        let first_end = first_end.expect("the body ran");
        (first_end.elapsed(), first_end - start)
    }
}

/// Times the thinking of eight tasks with no store, shared among `threads`.
fn think_on(threads: u32) -> Duration {
    let share = || black_box(think(1, 80_000 * THINKING_STEPS / threads));
    time(|| std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(share))))
}

pub fn measure(ratios: &mut Ratios) {
    // On a shared machine two cores are not always worth two.
    ratios.compare("futures/speed-up of two plain threads", Target::None, || {
        |side| think_on(if side == Side::Numerator { 1 } else { 2 })
    });
    for (steps, kind) in [(THINKING_STEPS, ""), (0, ", bare accesses")] {
        // Without any computing, a transaction is mostly cache misses and its own serial commit.
        let target = |target| if steps > 0 { target } else { Target::None };

        ratios.compare(
            &format!("futures/speed-up of eight{kind}"),
            target(Target::AtLeast(1.8)),
            || {
                let array = Arc::new(Array::new(2, 8, 10_000, 10, steps));
                move |side| array.time(side == Side::Denominator, 8, Array::task)
            },
        );
        ratios.compare(
            &format!("futures/cost on one worker{kind}"),
            target(Target::AtMost(1.03)),
            || {
                let array = Arc::new(Array::new(1, 8, 10_000, 10, steps));
                move |side| array.time(side == Side::Numerator, 8, Array::task)
            },
        );
        ratios.compare(
            &format!("futures/cost on one key{kind}"),
            target(Target::AtMost(1.5)),
            || {
                let array = Arc::new(Array::new(2, 1000, 20, 20, steps));
                move |side| array.time(side == Side::Numerator, 1000, Array::task_on_one_key)
            },
        );
    }
    // A repair checks every read again, so its share depends on the work done for each read.
    for (steps, kind, target) in [
        (4 * THINKING_STEPS, ", heavier work", Target::AtMost(0.1)),
        (THINKING_STEPS, "", Target::AtMost(0.1)),
        (0, ", bare accesses", Target::None),
    ] {
        ratios.compare_halves(&format!("futures/repair of one in 64{kind}"), target, || {
            let array = Arc::new(Array::new(2, 64, 1000, 100, steps));
            move || array.repair_and_first_run(64)
        });
    }
    ratios.compare("futures/100,000 against 10,000", Target::AtMost(12.0), || {
        let array = Arc::new(Array::new(2, 100_000, 1, 1, THINKING_STEPS));
        move |side| {
            array.time(true, if side == Side::Numerator { 100_000 } else { 10_000 }, Array::task)
        }
    });
}
