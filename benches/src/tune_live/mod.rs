//! `tinedb-bench tune-live`: the tuner of a real server against a sweep of fixed settings.
//!
//! A machine's speed drifts by more than the 2% to be shown. So two servers take the same load side
//! by side: one tunes itself, and the other is fixed at the sweep's best and then at that choice.

mod load;
mod outcome;
mod rig;
mod sweep;

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use tinedb_client::{TuningPhase, TuningSetting};
use tinedb_tuner::{Setting, Space};
use tokio::try_join;

use load::Workload::{self, HotKeys, NoConflicts};
use outcome::Outcome;
use rig::Rig;

const POLL_TIME: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(180);
const TIME_AT_BEST: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Arguments {
    /// Each server's workers
    #[arg(long, default_value_t = 48, value_parser = clap::value_parser!(u16).range(2..=256))]
    workers: u16,
    /// Each server's clients, each with one transaction in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(2..=512))]
    clients: u16,
    /// How long each of a transaction's eight futures sleeps; raise it if the cores are kept busy
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=100))]
    sleep_ms: u16,
    /// How long each choice of the tuner is measured
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
}

struct Rigs {
    auto: Rig,
    fixed: Rig,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let space = Space::new(arguments.workers.into());
    let start = || Rig::start(space, arguments.clients.into(), arguments.sleep_ms);
    let progress = ProgressBar::new_spinner().with_message("sweeping the fixed settings");
    progress.enable_steady_tick(4 * POLL_TIME);

    let (mut auto, mut fixed) = try_join!(start(), start())?;
    let (best_without_conflicts, best_with_hot_keys) = try_join!(
        sweep::best_setting(&mut auto, space, NoConflicts),
        sweep::best_setting(&mut fixed, space, HotKeys),
    )?;

    auto.client.set_tuning(TuningSetting::Auto).await?;
    let mut rigs = Rigs { auto, fixed };
    let mut misses = Vec::new();
    for workload in [NoConflicts, HotKeys, NoConflicts] {
        progress.set_message(format!("tuning for {}", workload.name()));
        let best = if workload == HotKeys { best_with_hot_keys } else { best_without_conflicts };
        let outcome = rigs.follow(workload, best, Duration::from_secs(arguments.seconds)).await?;
        progress.suspend(|| write!(out, "{outcome}"))?;
        misses.extend(outcome.misses());
    }
    progress.finish_and_clear();

    let (auto, fixed) = try_join!(rigs.auto.load.finish(), rigs.fixed.load.finish())?;
    writeln!(out, "{} transactions; none failed, and each took effect once", auto + fixed)?;
    ensure!(misses.is_empty(), "a target was missed\n{}", misses.join("\n"));
    Ok(())
}

impl Rigs {
    /// Switches the workload under the tuner, lets it settle, and measures its choice.
    async fn follow(
        &mut self,
        workload: Workload,
        best: Setting,
        time: Duration,
    ) -> Result<Outcome> {
        let Self { auto, fixed } = self;
        let measure_best = async {
            fixed.load.switch_to(workload);
            fixed.fix(best).await?;
            fixed.load.let_turn_over().await?;
            fixed.load.measure(TIME_AT_BEST, best.top_level).await
        };
        auto.load.switch_to(workload);
        let (search, best_throughput) = try_join!(wait_for_search(auto), measure_best)?;
        let tuning = auto.client.tuning().await?;
        let choice = Setting::new(tuning.top_level, tuning.futures_per_txn);
        try_join!(fixed.fix(choice), auto.load.let_pass(choice.top_level, PATIENCE))?;
        let (auto_throughput, fixed_throughput) = try_join!(
            auto.load.measure(time, choice.top_level),
            fixed.load.measure(time, choice.top_level),
        )?;
        Ok(Outcome {
            workload,
            search,
            samples: tuning.samples.len(),
            stayed_settled: auto.client.tuning().await? == tuning,
            choice,
            best,
            auto_throughput,
            fixed_throughput,
            best_throughput,
        })
    }
}

/// When the next search began and when it ended, if one begins in time.
async fn wait_for_search(rig: &mut Rig) -> Result<Option<(Duration, Duration)>> {
    let start = Instant::now();
    let mut wait_until_settled_is = async |wanted: bool| -> Result<Option<Duration>> {
        let deadline = Instant::now() + PATIENCE;
        while (rig.client.tuning().await?.phase == TuningPhase::Settled) != wanted {
            if Instant::now() > deadline {
                return Ok(None);
            }
            rig.load.let_pass(usize::MAX, POLL_TIME).await?;
        }
        Ok(Some(start.elapsed()))
    };
    let Some(began) = wait_until_settled_is(false).await? else { return Ok(None) };
    let ended = wait_until_settled_is(true).await?;
    ensure!(ended.is_some(), "the tuner did not settle within {PATIENCE:?}");
    Ok(ended.map(|ended| (began, ended)))
}
