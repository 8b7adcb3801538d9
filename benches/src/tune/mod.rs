//! `tinedb-bench tune`: searches of a table of throughputs, with noise on each measurement.

mod baselines;
mod chance;
mod family;
mod report;
mod strategy;
mod surface;
mod surface_file;
mod trial;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use fastrand::Rng;
use indicatif::ProgressBar;

use family::SHAPES;
use report::Run;
use strategy::Strategy;
use trial::Trial;

#[derive(clap::Args)]
pub struct Arguments {
    /// CSV with the columns top_level, futures_per_txn and throughput, and a row for every setting
    /// [default: a newly generated surface for each run]
    #[arg(long, value_name = "FILE")]
    surface: Option<PathBuf>,
    /// The standard deviation of each measurement, as a share of the throughput
    #[arg(long, default_value_t = 0.02, value_parser = parse_noise, allow_negative_numbers = true)]
    noise: f64,
    /// How many searches each strategy makes
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    runs: u32,
    /// The strategies to run, separated by commas
    #[arg(long, value_enum, value_delimiter = ',', default_value = "gaussian-process")]
    strategy: Vec<Strategy>,
    /// Run every strategy
    #[arg(long, conflicts_with = "strategy")]
    compare: bool,
    /// Fixes the surfaces, the noise and the searches
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print each run's measurements and choice as JSON
    #[arg(long)]
    json: bool,
}

fn parse_noise(text: &str) -> Result<f64, &'static str> {
    let noise = text.parse().ok().filter(|noise| (0.0..=1.0).contains(noise));
    noise.ok_or("give a share from 0 to 1, such as 0.02 for 2%")
}

pub fn run(arguments: &Arguments, out: &mut impl Write) -> anyhow::Result<()> {
    let read = |path| surface_file::read(path).with_context(|| path.display().to_string());
    let recorded = arguments.surface.as_deref().map(read).transpose()?;
    let every_strategy = <Strategy as clap::ValueEnum>::value_variants();
    let strategies = if arguments.compare { every_strategy } else { &arguments.strategy };

    let mut random = Rng::with_seed(arguments.seed);
    let progress = ProgressBar::new(arguments.runs.into());
    let mut runs = Vec::new();
    for shape in SHAPES.iter().cycle().take(arguments.runs as usize) {
        let generated;
        let (surface, shape) = match &recorded {
            Some(surface) => (surface, None),
            None => {
                generated = shape.generate(&mut random);
                (&generated, Some(shape.name))
            }
        };
        // Each strategy meets the same noise, whichever others run beside it.
        let (noise_seed, search_seed) = (random.u64(..), random.u64(..));
        for &strategy in strategies {
            let mut trial = Trial::new(surface, arguments.noise, noise_seed);
            let chosen = strategy.search(&mut trial, search_seed);
            let (explored, shortfall) = (trial.explored(), surface.shortfall(chosen));
            runs.push(Run { strategy, shape, explored, chosen, shortfall });
        }
        progress.inc(1);
    }
    progress.finish_and_clear();

    if arguments.json {
        report::write_json(out, &runs, strategies.len() > 1)?;
    } else {
        report::write_tables(out, &runs, strategies, recorded.as_ref())?;
    }
    Ok(())
}
