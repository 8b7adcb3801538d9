//! After a search: is its choice still the right one?
//!
//! CUSUM sees a shift that changes the throughput of the choice. Some shifts do not: one transaction
//! at a time commits as fast on separate keys as on a hot one. So the watch also tries twice the t
//! and twice the c now and then, as seldom as it takes to keep what that loses under a budget.

use super::cusum::{Cusum, Shift};
use super::load::Totals;
use super::window::{Measurement, Plan};
use crate::space::{Setting, Space};

/// The share of throughput that probes may lose.
const PROBE_BUDGET: f64 = 0.01;
const MIN_PROBE_GAP_SECONDS: f64 = 4.0;
/// A probe is repeated while on average it beats the choice by this share, until the gain is
/// `SURE_GAIN` standard errors or it has had its tries.
const WORTHWHILE_GAIN: f64 = 0.05;
const SURE_GAIN: f64 = 4.0;
const MAX_TRIES: usize = 8;
const WATCH_ROUND_SECONDS: f64 = 0.1;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Watching,
    Probing,
    /// Back at the choice. Getting back has a cost too, so the probe is charged after this window.
    Returning,
}

pub(super) struct Watch {
    pub choice: Setting,
    cusum: Cusum,
    /// The load that the baseline of `cusum` belongs to.
    mean_in_flight: f64,
    latest_throughput: f64,
    /// The first is the next.
    probes: Vec<Setting>,
    step: Step,
    /// What the next probe gained in each try so far, as the logarithm of a ratio.
    gains: Vec<f64>,
    probe_start: Totals,
    probe_due_seconds: f64,
}

impl Watch {
    pub fn new(space: Space, choice: Setting, measured: Measurement, now: Totals) -> Self {
        let (workers, Setting { top_level: t, futures_per_txn: c }) = (space.workers(), choice);
        let (more_t, more_c) = ((2 * t).min(workers), (2 * c).min(workers));
        let mut probes = vec![
            Setting::new(more_t, c.min(workers / more_t)),
            Setting::new(t.min(workers / more_c), more_c),
        ];
        probes.retain(|&probe| probe != choice);
        Self {
            choice,
            cusum: Cusum::new(measured.throughput, measured.variation),
            mean_in_flight: measured.mean_in_flight,
            latest_throughput: measured.throughput,
            probes,
            step: Step::Watching,
            gains: Vec::new(),
            probe_start: now,
            probe_due_seconds: now.seconds + MIN_PROBE_GAP_SECONDS,
        }
    }

    /// The setting to measure now.
    pub fn pending(&self) -> Setting {
        if self.step == Step::Probing { self.probes[0] } else { self.choice }
    }

    /// The choice is measured at leisure, and a probe only until it is seen to be no better.
    pub fn adjust(&self, plan: Plan) -> Plan {
        match self.step {
            Step::Probing => Plan {
                hopeless_throughput: self.throughput_to_beat() * (1.0 + WORTHWHILE_GAIN),
                ..plan
            },
            _ => Plan { min_round_seconds: WATCH_ROUND_SECONDS, hopeless_throughput: 0.0, ..plan },
        }
    }

    /// The load went light. A probe under way counts as no better.
    pub fn interrupt(&mut self) {
        if self.step == Step::Probing {
            self.step = Step::Returning;
            self.gains.clear();
        }
    }

    /// Takes the measurement of the pending setting, and tells whether the workload has shifted.
    pub fn record(&mut self, measured: Measurement, now: Totals) -> bool {
        if self.step == Step::Probing {
            self.step = Step::Returning;
            return self.probe_is_better(measured);
        }
        self.latest_throughput = measured.throughput;
        if self.step == Step::Returning {
            self.close_probe(now);
        }
        match self.cusum.observe(measured.throughput) {
            None => {}
            // Fewer commits because less is asked: the probes will tell whether that matters.
            Some(Shift::Down) if self.has_lightened(measured) => {
                self.cusum = Cusum::new(measured.throughput, measured.variation);
                (self.mean_in_flight, self.probe_due_seconds) =
                    (measured.mean_in_flight, now.seconds);
            }
            Some(_) => return true,
        }
        if now.seconds >= self.probe_due_seconds && !self.probes.is_empty() {
            (self.step, self.probe_start) = (Step::Probing, now);
        }
        false
    }

    fn probe_is_better(&mut self, measured: Measurement) -> bool {
        self.gains.push((measured.throughput / self.throughput_to_beat()).ln());
        let tries = self.gains.len();
        let gain = self.gains.iter().sum::<f64>() / tries as f64;
        let error = self.cusum.noise().hypot(measured.variation) / (tries as f64).sqrt();
        if gain < WORTHWHILE_GAIN || tries > MAX_TRIES {
            self.gains.clear();
        }
        self.gains.len() >= 2 && gain > SURE_GAIN * error
    }

    fn close_probe(&mut self, now: Totals) {
        self.step = Step::Watching;
        if self.gains.is_empty() {
            let spent = now.since(self.probe_start);
            let usual_throughput = self.cusum.throughput().min(self.latest_throughput).max(1e-3);
            let lost_seconds = spent.seconds - spent.commits as f64 / usual_throughput;
            let gap_seconds = (lost_seconds / PROBE_BUDGET).max(MIN_PROBE_GAP_SECONDS);
            self.probe_due_seconds = now.seconds + gap_seconds;
            self.probes.rotate_left(1);
        }
    }

    fn throughput_to_beat(&self) -> f64 {
        self.cusum.throughput().max(self.latest_throughput)
    }

    fn has_lightened(&self, measured: Measurement) -> bool {
        let has_no_backlog = measured.mean_in_flight < 2.0 * self.choice.top_level as f64;
        has_no_backlog && measured.mean_in_flight < self.mean_in_flight / 2.0
    }
}
