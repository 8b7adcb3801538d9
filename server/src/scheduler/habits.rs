//! Which procedures have lately been too long for an I/O thread, so that it need not try each call.
//!
//! A wrong guess costs a call one change of threads: it goes on as if its attempt had run out.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Procedures share places by the hash of their names.
const PLACES: usize = 256;
/// This many long calls in a row make a habit.
const STREAK: u32 = 3;
/// One call in this many is tried all the same, to see whether the habit holds.
const PROBE_PERIOD: u32 = 16;

pub(crate) struct Habits {
    hasher: foldhash::fast::RandomState,
    places: [Habit; PLACES],
}

/// The calls since the last that was short. Threads race on it, which only blurs the count.
#[derive(Default)]
pub(crate) struct Habit(AtomicU32);

impl Habits {
    pub(crate) fn new() -> Self {
        Self { hasher: Default::default(), places: std::array::from_fn(|_| Habit::default()) }
    }

    pub(crate) fn of(&self, procedure: &str) -> &Habit {
        &self.places[self.hasher.hash_one(procedure) as usize % PLACES]
    }
}

impl Habit {
    pub(crate) fn is_worth_a_try(&self) -> bool {
        let streak = self.0.load(Relaxed);
        streak < STREAK || streak.is_multiple_of(PROBE_PERIOD)
    }

    pub(crate) fn note(&self, was_long: bool) {
        let streak = self.0.load(Relaxed);
        // A short procedure never writes here, so the cores share the line.
        if was_long || streak > 0 {
            self.0.store(if was_long { streak.wrapping_add(1) } else { 0 }, Relaxed);
        }
    }
}
