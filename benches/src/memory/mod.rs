//! `tinedb-bench memory`: whether large commits and the collector keep their costs beside other
//! writers. Each of the `cases` starts servers of its own, and gives ratios.

mod cases;
mod writers;

use std::io::Write;

use anyhow::{Result, ensure};
use clap::value_parser;

use cases::{Case, Ratio};

#[derive(clap::Args)]
pub struct Arguments {
    /// Run only the cases whose names contain this: large-commit, load-and-delete, scattered-deletes
    filter: Option<String>,
    /// The keys of the large commit; the other cases take 40% and 60% of it
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(250..=50_000_000))]
    size: u32,
    /// Large commits on each side, and batches of scattered deletes
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let filter = arguments.filter.as_deref().unwrap_or_default();
    let cases: Vec<_> = Case::ALL.iter().filter(|(name, _)| name.contains(filter)).collect();
    ensure!(!cases.is_empty(), "no case has `{filter}` in its name");

    let mut failed = Vec::new();
    for (name, case) in cases {
        writeln!(out, "{name}")?;
        match case.run(arguments.size as usize, arguments.rounds as usize).await {
            Ok((ratios, puts)) => {
                ratios.iter().try_for_each(|ratio| write_ratio(ratio, out))?;
                writeln!(out, "  {puts}")?;
            }
            Err(error) => {
                writeln!(out, "  failed: {error:#}")?;
                failed.push(*name);
            }
        }
    }
    ensure!(failed.is_empty(), "these cases failed: {}", failed.join(", "));
    Ok(())
}

fn write_ratio(ratio: &Ratio, out: &mut impl Write) -> std::io::Result<()> {
    let Ratio { what, unit, measured, against, at_most } = ratio;
    let (ratio, figures) = (measured / against, format!("{measured:.1} / {against:.1} {unit}"));
    let verdict = if ratio <= *at_most { "met" } else { "MISSED" };
    writeln!(out, "  {what:<70}{figures:>24}{ratio:>8.2}  ≤ {at_most} {verdict}")
}
