//! The counts and the latency histogram of one procedure, and their forms as JSON and as metrics.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::Duration;

use tinedb_proto::{ProcedureFigures, Text};

use super::in_ms;
use crate::service::metrics::DURATION_BUCKETS_SECONDS as BOUNDS;

#[derive(Default)]
pub(super) struct Figures {
    /// The calls above the bound before and up to each bound, and then those above all.
    buckets: [u64; BOUNDS.len() + 1],
    errors: u64,
    total: Duration,
    shortest: Option<Duration>,
    longest: Duration,
}

impl Figures {
    pub(super) fn count(&mut self, took: Duration, has_failed: bool) {
        let seconds = took.as_secs_f64();
        self.buckets[BOUNDS.partition_point(|&bound| bound < seconds)] += 1;
        self.errors += u64::from(has_failed);
        self.total += took;
        self.shortest = Some(self.shortest.map_or(took, |shortest| shortest.min(took)));
        self.longest = self.longest.max(took);
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.buckets.iter_mut().zip(other.buckets).for_each(|(sum, count)| *sum += count);
        self.errors += other.errors;
        self.total += other.total;
        self.shortest = self.shortest.into_iter().chain(other.shortest).min();
        self.longest = self.longest.max(other.longest);
    }

    fn calls(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// Interpolates within the bucket, as Prometheus does, but stays between the shortest call
    /// and the longest.
    fn percentile(&self, share: f64) -> Duration {
        let seconds = self.shortest.unwrap_or_default().as_secs_f64()..=self.longest.as_secs_f64();
        let (mut rank, mut low) = (share * self.calls() as f64, *seconds.start());
        for (bound, count) in BOUNDS.iter().chain(&[f64::INFINITY]).zip(self.buckets) {
            let (high, count) = (bound.clamp(*seconds.start(), *seconds.end()), count as f64);
            if count > 0.0 && rank <= count {
                return Duration::from_secs_f64(low + (high - low) * rank / count);
            }
            (rank, low) = (rank - count, high);
        }
        self.longest
    }

    pub(super) fn report(&self, name: Text) -> ProcedureFigures {
        let mut report = ProcedureFigures::default();
        (report.name, report.calls, report.errors) = (name, self.calls(), self.errors);
        (report.total_ms, report.max_ms) = (in_ms(self.total), in_ms(self.longest));
        (report.p50_ms, report.p99_ms) =
            (in_ms(self.percentile(0.5)), in_ms(self.percentile(0.99)));
        report
    }
}

/// Prometheus's text format.
pub(super) fn render(procedures: &BTreeMap<Text, Figures>) -> String {
    const DURATION: &str = "tinedb_procedure_duration_seconds";
    const ERRORS: &str = "tinedb_procedure_errors_total";
    let mut durations =
        format!("# HELP {DURATION} Time from a call to its reply.\n# TYPE {DURATION} histogram\n");
    let mut errors = format!("# HELP {ERRORS} Calls that failed.\n# TYPE {ERRORS} counter\n");
    for (name, figures) in procedures {
        let escaped = name.replace('\\', r"\\").replace('"', "\\\"");
        let label = format!("procedure=\"{escaped}\"");
        let bounds = BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut calls = 0;
        for (bound, count) in bounds.zip(figures.buckets) {
            calls += count;
            _ = writeln!(durations, "{DURATION}_bucket{{{label},le=\"{bound}\"}} {calls}");
        }
        _ = writeln!(durations, "{DURATION}_sum{{{label}}} {}", figures.total.as_secs_f64());
        _ = writeln!(durations, "{DURATION}_count{{{label}}} {calls}");
        _ = writeln!(errors, "{ERRORS}{{{label}}} {}", figures.errors);
    }
    durations + &errors
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_lies_in_its_bucket_and_within_the_calls() {
        let (mut quick, mut slow) = (Figures::default(), Figures::default());
        (0..98).for_each(|_| quick.count(Duration::from_millis(3), false));
        (0..2).for_each(|_| slow.count(Duration::from_secs(100), true));
        assert_eq!((quick.percentile(0.5), quick.percentile(0.99)), (quick.longest, quick.longest));
        quick.add(&slow);
        let sum = quick.report("f".into());
        assert_eq!((sum.calls, sum.errors, sum.total_ms, sum.max_ms), (100, 2, 200_294.0, 1e5));
        assert!((2.5..=5.0).contains(&sum.p50_ms) && (6e4..=1e5).contains(&sum.p99_ms), "{sum:?}");
    }
}
