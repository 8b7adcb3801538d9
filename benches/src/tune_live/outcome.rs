//! What the tuner did about one workload, and whether that meets the targets.

use std::fmt;
use std::time::Duration;

use tinedb_tuner::Setting;

use super::load::Workload;

const MIN_SHARE_OF_BEST: f64 = 0.9;
const MAX_COST: f64 = 0.02;

pub struct Outcome {
    pub workload: Workload,
    /// From the switch to the start of the search and to its end; `None` if there was no search.
    pub search: Option<(Duration, Duration)>,
    pub samples: usize,
    pub stayed_settled: bool,
    pub choice: Setting,
    pub best: Setting,
    pub auto_throughput: f64,
    /// With `choice` fixed, over the same seconds as `auto_throughput`.
    pub fixed_throughput: f64,
    pub best_throughput: f64,
}

impl Outcome {
    pub fn misses(&self) -> impl Iterator<Item = String> {
        let checks = [
            (self.share_of_best() >= MIN_SHARE_OF_BEST, "auto is over 10% below the best setting"),
            (self.cost() < MAX_COST, "tuning costs 2% or more"),
            (self.stayed_settled, "the tuner searched again under a steady load"),
        ];
        let misses = checks.into_iter().filter(|(is_met, _)| !is_met);
        misses.map(|(_, miss)| format!("{}: {miss}", self.workload.name()))
    }

    fn share_of_best(&self) -> f64 {
        self.auto_throughput / self.best_throughput
    }

    fn cost(&self) -> f64 {
        1.0 - self.auto_throughput / self.fixed_throughput
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { choice, best, samples, .. } = self;
        write!(out, "{}: ", self.workload.name())?;
        match self.search {
            Some((start, end)) => {
                writeln!(out, "searched from {start:.1?} to {end:.1?}, in {samples} measurements")?;
            }
            None => writeln!(out, "kept its earlier choice")?,
        }
        let quiet = if self.stayed_settled { "stayed settled" } else { "searched again" };
        let cost = format!("tuning costs {:.1}%", 100.0 * self.cost());
        let share = format!("auto has {:.1}%", 100.0 * self.share_of_best());
        let rows = [
            ("auto", choice, self.auto_throughput, quiet),
            ("fixed", choice, self.fixed_throughput, &cost),
            ("best fixed", best, self.best_throughput, &share),
        ];
        rows.into_iter().try_for_each(|(name, setting, throughput, note)| {
            writeln!(out, "  {name:<10} {setting:<8} {throughput:>7.1} a second; {note}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_can_be_missed() {
        let misses = |fixed_throughput, best_throughput, stayed_settled| {
            let outcome = Outcome {
                workload: Workload::HotKeys,
                search: None,
                samples: 30,
                stayed_settled,
                choice: Setting::new(2, 8),
                best: Setting::new(3, 8),
                auto_throughput: 100.0,
                fixed_throughput,
                best_throughput,
            };
            outcome.misses().collect::<Vec<_>>().join("\n")
        };
        assert_eq!(misses(102.0, 111.0, true), "");
        assert_eq!(misses(103.0, 111.0, true), "hot keys: tuning costs 2% or more");
        assert!(misses(102.0, 112.0, true).contains("10% below"));
        assert!(misses(f64::NAN, 111.0, true).contains("costs"));
        assert!(misses(102.0, 111.0, false).contains("searched again"));
    }
}
