//! One measurement of throughput.
//!
//! ```text
//! switch | drain: more than t still run | warm-up: t commits | round | round | round | …
//! ```
//!
//! Transactions that start together commit together. So a round starts and ends at a commit and
//! holds a multiple of t commits, and such bursts cannot bias it.

use super::load::{Load, Totals};

/// The window ends when the coefficient of variation of its throughput is below this.
const STABLE_VARIATION: f64 = 0.1;
const MIN_ROUNDS: u32 = 5;
const MIN_COMMITS: u64 = 10;
/// Enough to see that a setting is no contender.
const ROUNDS_TO_GIVE_UP: u32 = 3;
/// The time-out is the time that (1, 1) takes for this many commits, within the two bounds.
const TIMEOUT_COMMITS: f64 = 40.0;
const MIN_TIMEOUT_SECONDS: f64 = 1.0;
pub(super) const MAX_TIMEOUT_SECONDS: f64 = 10.0;

#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub top_level: usize,
    pub min_round_seconds: f64,
    /// The throughput at (1, 1), or a lower bound on it.
    pub sequential_throughput: f64,
    /// A throughput so low that its exact value does not matter.
    pub hopeless_throughput: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Measurement {
    pub throughput: f64,
    /// The coefficient of variation of `throughput`: its standard error, as a share of it.
    pub variation: f64,
    pub mean_in_flight: f64,
}

impl Measurement {
    pub fn is_stable(&self) -> bool {
        self.variation < STABLE_VARIATION
    }
}

#[derive(PartialEq)]
enum Stage {
    /// The setting is chosen, and takes effect by the next tick.
    Switching,
    Draining,
    WarmingUp,
    Counting,
}

pub(super) struct Window {
    plan: Plan,
    stage: Stage,
    /// When the drain began, and later when it ended: what the time-out counts from.
    origin: Totals,
    last_commit: Totals,
    /// How many transactions run at once.
    turnover: u64,
    first_round_start: Totals,
    round_start: Totals,
    rounds: u32,
    /// The sums over the rounds of seconds per commit, and of its square.
    pace_sums: [f64; 2],
}

impl Window {
    pub fn new(plan: Plan) -> Self {
        let unset = Totals::default();
        Self {
            plan,
            stage: Stage::Switching,
            origin: unset,
            last_commit: unset,
            turnover: 1,
            first_round_start: unset,
            round_start: unset,
            rounds: 0,
            pace_sums: [0.0; 2],
        }
    }

    pub fn count_commit(&mut self, load: &Load) {
        let now = load.totals;
        self.last_commit = now;
        match self.stage {
            Stage::Draining if !load.is_draining() => self.begin(Stage::WarmingUp, load),
            Stage::WarmingUp if now.since(self.origin).commits >= self.turnover => {
                (self.stage, self.first_round_start, self.round_start) =
                    (Stage::Counting, now, now);
            }
            Stage::Counting => {
                let round = now.since(self.round_start);
                if round.commits.is_multiple_of(self.turnover)
                    && round.seconds >= self.plan.min_round_seconds
                {
                    let pace = round.throughput().recip();
                    self.pace_sums = [self.pace_sums[0] + pace, self.pace_sums[1] + pace * pace];
                    (self.rounds, self.round_start) = (self.rounds + 1, now);
                }
            }
            _ => {}
        }
    }

    /// The measurement, once the window has ended.
    pub fn tick(&mut self, load: &Load) -> Option<Measurement> {
        if self.stage == Stage::Switching {
            self.begin(if load.is_draining() { Stage::Draining } else { Stage::WarmingUp }, load);
            return None;
        }
        let timed_out = self.has_timed_out(load);
        if self.rounds < ROUNDS_TO_GIVE_UP {
            return timed_out.then(|| self.rough_measurement(load));
        }
        let counted = self.round_start.since(self.first_round_start);
        let measurement = Measurement {
            throughput: counted.throughput(),
            variation: self.variation(),
            mean_in_flight: counted.mean_in_flight(),
        };
        let is_long_enough = self.rounds >= MIN_ROUNDS && counted.commits >= MIN_COMMITS;
        let at_most = measurement.throughput * (1.0 + 3.0 * measurement.variation);
        if (is_long_enough && measurement.is_stable()) || at_most < self.plan.hopeless_throughput {
            return Some(measurement);
        }
        // Rounds say nothing of a stall that came after them.
        let has_stalled = load.totals.since(self.round_start).seconds > counted.seconds;
        timed_out.then(|| if has_stalled { self.rough_measurement(load) } else { measurement })
    }

    fn begin(&mut self, stage: Stage, load: &Load) {
        (self.stage, self.origin, self.last_commit) = (stage, load.totals, load.totals);
        self.turnover = load.in_flight.clamp(1, self.plan.top_level) as u64;
    }

    fn has_timed_out(&self, load: &Load) -> bool {
        let elapsed_seconds = load.totals.since(self.origin).seconds;
        let timeout_seconds = (TIMEOUT_COMMITS / self.plan.sequential_throughput)
            .clamp(MIN_TIMEOUT_SECONDS, MAX_TIMEOUT_SECONDS);
        // A slow drain is the last setting's fault, so it may go on for as long as it moves.
        let from = if self.stage == Stage::Draining { self.last_commit } else { self.origin };
        load.totals.since(from).seconds >= timeout_seconds || elapsed_seconds >= MAX_TIMEOUT_SECONDS
    }

    fn variation(&self) -> f64 {
        let rounds = f64::from(self.rounds);
        let mean = self.pace_sums[0] / rounds;
        let variance = (self.pace_sums[1] - rounds * mean * mean).max(0.0) / (rounds - 1.0);
        (variance / rounds).sqrt() / mean
    }

    /// From too few rounds: the commits up to the last one, unless the silence since is longer.
    fn rough_measurement(&self, load: &Load) -> Measurement {
        let whole = load.totals.since(self.origin);
        let seconds = self.last_commit.since(self.origin).seconds.max(whole.seconds / 2.0);
        Measurement {
            throughput: whole.commits as f64 / seconds,
            variation: (whole.commits.max(1) as f64).sqrt().recip().max(STABLE_VARIATION),
            mean_in_flight: whole.mean_in_flight(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Event;

    /// Plays `bursts` of (gap in seconds, commits) to a window with ticks 10 ms apart, and gives
    /// its measurement and how long that took.
    fn measure(
        top_level: usize,
        sequential_throughput: f64,
        mut bursts: impl FnMut() -> (f64, usize),
    ) -> (Measurement, f64) {
        let mut load = Load::default();
        load.admit(top_level);
        (0..100).for_each(|_| load.count(Event::Arrived));
        let plan = Plan {
            top_level,
            min_round_seconds: 0.04,
            sequential_throughput,
            hopeless_throughput: 0.0,
        };
        let mut window = Window::new(plan);
        let (mut due, mut commits) = bursts();
        for tick in 0.. {
            let now = f64::from(tick) * 0.01;
            while due <= now {
                load.advance(due);
                for _ in 0..commits {
                    load.count(Event::Committed);
                    window.count_commit(&load);
                    load.count(Event::Arrived);
                }
                let next = bursts();
                (due, commits) = (due + next.0, next.1);
            }
            load.advance(now);
            if let Some(measurement) = window.tick(&load) {
                return (measurement, now);
            }
        }
        unreachable!()
    }

    #[test]
    fn bursts_do_not_bias_it() {
        let (measurement, seconds) = measure(48, 1.0, || (0.13, 48));
        assert!((measurement.throughput / (48.0 / 0.13) - 1.0).abs() < 1e-6);
        assert!(seconds < 1.0);
    }

    #[test]
    fn irregular_commits_are_counted_until_their_rate_is_within_a_tenth() {
        let mut random = fastrand::Rng::with_seed(3);
        let (_, regular_seconds) = measure(1, 1.0, || (0.02, 1));
        let runs: Vec<_> =
            (0..200).map(|_| measure(1, 1.0, || (-0.02 * (1.0 - random.f64()).ln(), 1))).collect();
        assert!(runs.iter().all(|(measurement, _)| measurement.is_stable()));
        let error =
            runs.iter().map(|run| (run.0.throughput / 50.0 - 1.0).abs()).sum::<f64>() / 200.0;
        assert!(error < 0.12, "{error}");
        assert!(runs.iter().map(|run| run.1).sum::<f64>() / 200.0 > 3.0 * regular_seconds);
    }

    #[test]
    fn a_starving_setting_times_out_by_the_sequential_throughput() {
        for (sequential_throughput, expected) in [(1e6, 1.0), (20.0, 2.0), (8.0, 5.0), (0.0, 10.0)]
        {
            let (measurement, seconds) = measure(4, sequential_throughput, || (1e3, 1));
            assert_eq!(measurement.throughput, 0.0);
            assert!((seconds - expected).abs() < 0.02, "{seconds}");
        }
    }
}
