//! One schedule, in which threads run in bursts of very unequal length. Switching at every step would
//! seldom let a thread sleep through a whole commit and collection, as a late helper must.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use shuttle::scheduler::{Schedule, Scheduler, Task, TaskId};

thread_local! {
    static STEPS_LEFT: Cell<u32> = const { Cell::new(0) };
}

/// A point at which another thread may take over. Asking shuttle is slow, so a burst does not.
pub fn step() {
    if !burst_goes_on() {
        shuttle::thread::sleep(Duration::ZERO);
    }
}

fn burst_goes_on() -> bool {
    STEPS_LEFT.replace(STEPS_LEFT.get().saturating_sub(1)) > 0
}

pub struct Bursts {
    random: Rng,
    longest_burst_bits: u32,
    has_run: bool,
}

impl Bursts {
    pub fn new(mut random: Rng) -> Self {
        Self { longest_burst_bits: random.u32(3..=8), random, has_run: false }
    }
}

impl Scheduler for Bursts {
    fn new_execution(&mut self) -> Option<Schedule> {
        (!std::mem::replace(&mut self.has_run, true)).then(|| Schedule::new(0))
    }

    fn next_task(&mut self, ready: &[&Task], current: Option<TaskId>, _: bool) -> Option<TaskId> {
        if ready.iter().any(|task| Some(task.id()) == current) && burst_goes_on() {
            return current;
        }
        let bits = self.random.u32(1..=self.longest_burst_bits);
        STEPS_LEFT.set(self.random.u32(..1 << bits));
        self.random.choice(ready).map(|task| task.id())
    }

    fn next_u64(&mut self) -> u64 {
        self.random.u64(..)
    }
}
