//! `tinedb-bench growth`: runs each operation of the API n times and 10n times, to find loops that
//! are quadratic.
//!
//! `cases` lists them. A case is a function of `loops.luau`, one long list of operations, or a
//! series of `requests`. Each run has a fresh server.

mod cases;
mod requests;

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;

use crate::own_server::OwnServer;
use cases::Case;

/// Linear work gives 10, and quadratic work 100. Caches and trees add something to the first.
const MOST_RATIO: f64 = 20.0;
/// After a run this long, noise matters too little to repeat it.
const LONG_RUN: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// Run only the cases whose names contain this
    filter: Option<String>,
    /// n. Cases with costly steps, such as a request each, take a fixed share of it
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    size: u32,
    /// Runs at each size, of which the fastest counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Give up on a run after this many seconds
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u64).range(1..=60))]
    patience: u64,
}

/// The fastest runs at n and at 10n. `None` is a run that was given up.
struct Times([Option<Duration>; 2]);

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let filter = arguments.filter.as_deref().unwrap_or_default();
    let cases: Vec<_> = cases::all().filter(|case| case.name.contains(filter)).collect();
    ensure!(!cases.is_empty(), "no case has `{filter}` in its name");

    writeln!(out, "{:<44}{:>8}{:>12}{:>12}{:>8}", "", "n", "n", "10n", "ratio")?;
    let (mut flagged, mut failed) = (0, Vec::new());
    for case in &cases {
        let n = arguments.size.div_ceil(case.step_cost) as usize;
        write!(out, "{:<44}{n:>8}", case.name)?;
        out.flush()?;
        match measure(case, n, arguments).await {
            Ok(times) => {
                flagged += usize::from(!times.are_linear());
                times.write(out)?;
            }
            Err(error) => {
                writeln!(out, "  failed: {error:#}")?;
                failed.push(case.name.as_str());
            }
        }
    }
    writeln!(out, "\n{flagged} of {} cases are worse than linear", cases.len())?;
    ensure!(failed.is_empty(), "these cases failed: {}", failed.join(", "));
    Ok(())
}

async fn measure(case: &Case, n: usize, arguments: &Arguments) -> Result<Times> {
    let (mut fastest, patience) = ([None; 2], Duration::from_secs(arguments.patience));
    for _ in 0..arguments.rounds {
        for (steps, fastest) in [n, 10 * n].into_iter().zip(&mut fastest) {
            let server = OwnServer::start(tinedb::Config::default().max_memory_bytes)?;
            let client = case.prepare(&server, steps).await?;
            let run = tokio::time::timeout(patience, case.run(&server, &client, steps));
            let time = run.await.ok().transpose()?;
            *fastest = time.into_iter().chain(*fastest).min();
        }
        if fastest[1].is_none_or(|time| time > LONG_RUN) {
            break;
        }
    }
    Ok(Times(fastest))
}

impl Times {
    fn ratio(&self) -> Option<f64> {
        Some(self.0[1]?.div_duration_f64(self.0[0]?))
    }

    fn are_linear(&self) -> bool {
        self.ratio().is_some_and(|ratio| ratio <= MOST_RATIO)
    }

    fn write(&self, out: &mut impl Write) -> std::io::Result<()> {
        let [small, large] =
            self.0.map(|time| time.map_or("given up".into(), |time| format!("{time:.2?}")));
        let ratio = self.ratio().map_or(String::new(), |ratio| format!("{ratio:.1}"));
        let verdict = if self.are_linear() { "" } else { "  WORSE THAN LINEAR" };
        writeln!(out, "{small:>12}{large:>12}{ratio:>8}{verdict}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quadratic_work_and_work_that_was_given_up_are_flagged() {
        for (large_ms, is_flagged) in [(Some(120), false), (Some(1000), true), (None, true)] {
            let (times, mut row) = ([Some(10), large_ms], Vec::new());
            Times(times.map(|ms| ms.map(Duration::from_millis))).write(&mut row).unwrap();
            assert_eq!(String::from_utf8(row).unwrap().contains("WORSE"), is_flagged);
        }
    }
}
