//! `tinedb-bench writers`: what futures gain a transaction that writes many keys, and how much of
//! such a job stays serial. Each figure is the median ratio of several pairs of times.

mod serial_share;

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use serde::Serialize;
use tinedb_client::{Ops, Options, Ordering};

use crate::rig::Rig;

const FUTURES: u32 = 16;
/// The collector's work on what came before is no part of a job.
const COLLECTOR_TIME: Duration = Duration::from_millis(150);
/// The names of `kinds` in `writers.luau`.
const KINDS: [&str; 6] = [
    "updates",
    "scattered_updates",
    "inserts",
    "scattered_inserts",
    "deletes",
    "scattered_deletes",
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Run only the cases whose names contain this, such as inserts, weak or serial
    filter: Option<String>,
    /// The keys that a transaction writes; the serial share takes five times as many
    #[arg(long, default_value_t = 200_000, value_parser = value_parser!(u32).range(16..=2_000_000))]
    size: u32,
    /// Pairs of runs for each case
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
}

/// A numerator and its denominator.
type Pair = (Duration, Duration);

/// A real server that holds `writers.luau`.
struct Procedures(Rig);

pub fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let Arguments { size, rounds, .. } = *arguments;
    let (filter, mut cases) = (arguments.filter.as_deref().unwrap_or_default(), 0);
    let mut case = |name: &str, measure: &dyn Fn() -> Result<Vec<Pair>>| -> Result<()> {
        if name.contains(filter) {
            cases += 1;
            writeln!(out, "{name:<44}{}", summary(measure()?))?;
        }
        Ok(())
    };
    for (variant, ordering, is_durable) in [
        ("strong", Ordering::Strong, false),
        ("weak", Ordering::Weak, false),
        ("durable", Ordering::Strong, true),
    ] {
        let directory = is_durable.then(tempfile::tempdir).transpose()?;
        let mut config = tinedb::Config::default();
        config.data_dir = directory.as_ref().map(|directory| directory.path().to_owned());
        let (server, options) = (Procedures::start(config)?, Options::new().ordering(ordering));
        for kind in KINDS {
            let name = format!("speed-up of {}, {variant}", kind.replace('_', " "));
            case(&name, &|| server.without_and_with_futures(options, kind, size, rounds))?;
        }
    }
    case("serial share, as a procedure", &|| serial_share::as_procedure(5 * size, rounds))?;
    case("serial share, through the Rust API", &|| serial_share::in_rust(5 * size, rounds))?;
    ensure!(cases > 0, "no case has `{filter}` in its name");
    Ok(())
}

/// The median ratio, the lowest and the highest, and the times of the median pair.
fn summary(mut pairs: Vec<Pair>) -> String {
    let ratio = |pair: &Pair| pair.0.div_duration_f64(pair.1);
    pairs.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let (median, last) = (&pairs[pairs.len() / 2], &pairs[pairs.len() - 1]);
    let [middle, low, high] = [median, &pairs[0], last].map(ratio);
    format!("{middle:>7.3} ({low:.3} to {high:.3})  {:.1?} / {:.1?}", median.0, median.1)
}

impl Procedures {
    fn start(config: tinedb::Config) -> Result<Self> {
        let (rig, source) = (Rig::new(config, 1), include_str!("writers.luau"));
        rig.run(async |clients| clients[0].put_module("writers", source).await)?;
        Ok(Self(rig))
    }

    /// Leaves the store with so many old keys, and no new ones.
    fn reset(&self, keys: u32) -> Result<()> {
        self.0
            .run(async |clients| clients[0].run(Ops::new().call("writers.reset", (keys,))).await)?;
        Ok(())
    }

    fn time(&self, options: Options, function: &str, args: impl Serialize) -> Result<Duration> {
        std::thread::sleep(COLLECTOR_TIME);
        let (job, start) = (Ops::new().call(function, args), Instant::now());
        self.0.run(async |clients| clients[0].run_with(options, job).await)?;
        Ok(start.elapsed())
    }

    /// The two sides take turns at going first, since a machine's speed drifts.
    fn without_and_with_futures(
        &self,
        options: Options,
        kind: &str,
        keys: u32,
        rounds: u32,
    ) -> Result<Vec<Pair>> {
        let job = |futures: u32| {
            self.reset(keys)?;
            self.time(options, "writers.run", (kind, keys, futures))
        };
        let pair = |round: u32| {
            let first = round.is_multiple_of(2).then(|| job(FUTURES)).transpose()?;
            Ok((job(0)?, first.map_or_else(|| job(FUTURES), Ok)?))
        };
        (0..rounds).map(pair).collect()
    }
}
