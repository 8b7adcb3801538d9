//! `tinedb-bench tune-live`: the tuner of a real server against a sweep of fixed settings.

mod load;

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use tinedb_client::{Client, Config, TuningPhase, TuningSetting};
use tinedb_tuner::{Setting, Space};

use load::{Load, Workload};

const STAGES: [Workload; 3] = [Workload::NoConflicts, Workload::HotKeys, Workload::NoConflicts];
const SWEEP_TIME: Duration = Duration::from_secs(1);
/// The highest of many short measurements is partly luck, so the leaders get a longer one.
const FINALISTS: usize = 4;
const POLL_TIME: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Arguments {
    /// The server's workers
    #[arg(long, default_value_t = 48, value_parser = clap::value_parser!(u16).range(2..=256))]
    workers: u16,
    /// Clients, each with one transaction in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(2..=512))]
    clients: u16,
    /// How long each choice of the tuner is measured, first in auto mode and later fixed
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
}

struct Bench {
    client: Client,
    load: Load,
    space: Space,
    clients: usize,
    progress: ProgressBar,
}

/// What the tuner did about one workload.
struct Outcome {
    /// `None` if it kept its earlier choice.
    noticed_after: Option<Duration>,
    settled_after: Duration,
    samples: usize,
    choice: Setting,
    throughput: f64,
    stayed_quiet: bool,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let mut config = tinedb::Config::default();
    (config.workers, config.enable_sleep) = (arguments.workers.into(), true);
    let (space, clients) = (Space::new(config.workers), arguments.clients.into());
    let server = tinedb::Server::spawn(config)?;
    let client = Client::connect_with(server.url(), Config::new().resend_writes(false)).await?;
    let load = Load::start(&client, clients).await?;
    let progress = ProgressBar::new_spinner();
    let mut bench = Bench { client, load, space, clients, progress };
    let time = Duration::from_secs(arguments.seconds);

    let mut outcomes = Vec::new();
    for workload in STAGES {
        outcomes.push(bench.follow(workload, time).await?);
    }
    let best_without_conflicts = bench.sweep(Workload::NoConflicts, time / 6).await?;
    let best_with_hot_keys = bench.sweep(Workload::HotKeys, time / 6).await?;

    for (workload, outcome) in STAGES.into_iter().zip(outcomes) {
        let Outcome { choice, throughput, samples, settled_after, .. } = outcome;
        let (best, best_throughput) = match workload {
            Workload::NoConflicts => best_without_conflicts,
            Workload::HotKeys => best_with_hot_keys,
        };
        let held = bench.measure_fixed(workload, choice, time).await?;
        bench.progress.suspend(|| {
            writeln!(out, "{}", workload.name())?;
            match outcome.noticed_after {
                Some(after) => writeln!(
                    out,
                    "  searched from {after:.1?} to {settled_after:.1?}, in {samples} measurements"
                )?,
                None => writeln!(out, "  did not search again within {PATIENCE:?}")?,
            }
            let quiet = if outcome.stayed_quiet { "stayed settled" } else { "searched again" };
            writeln!(out, "  auto       {choice:<8} {throughput:>8.1} a second; {quiet}")?;
            let cost = 100.0 * (1.0 - throughput / held);
            writeln!(
                out,
                "  fixed      {choice:<8} {held:>8.1} a second; tuning costs {cost:.1}%"
            )?;
            let share = 100.0 * throughput / best_throughput;
            writeln!(
                out,
                "  best fixed {best:<8} {best_throughput:>8.1} a second; auto has {share:.1}%"
            )
        })?;
    }
    bench.progress.finish_and_clear();
    let commits = bench.load.finish().await?;
    Ok(writeln!(out, "{commits} transactions; none failed, and each took effect once")?)
}

impl Bench {
    /// Switches the workload under the tuner, lets it settle, and measures its choice.
    async fn follow(&mut self, workload: Workload, time: Duration) -> Result<Outcome> {
        self.progress.set_message(format!("{}: auto", workload.name()));
        self.load.switch_to(workload);
        let start = Instant::now();
        let has_noticed = self.wait_until_settled_is(false, PATIENCE).await?;
        let noticed_after = has_noticed.then(|| start.elapsed());
        if !self.wait_until_settled_is(true, PATIENCE).await? {
            bail!("the tuner did not settle on {} within {PATIENCE:?}", workload.name());
        }
        let (settled_after, tuning) = (start.elapsed(), self.client.tuning().await?);
        self.load.let_pass(self.clients).await?;
        let throughput = self.load.measure(time).await?;
        Ok(Outcome {
            noticed_after,
            settled_after,
            samples: tuning.samples.len(),
            choice: Setting::new(tuning.top_level, tuning.futures_per_txn),
            throughput,
            stayed_quiet: self.client.tuning().await? == tuning,
        })
    }

    async fn wait_until_settled_is(&mut self, wanted: bool, within: Duration) -> Result<bool> {
        let deadline = Instant::now() + within;
        while (self.client.tuning().await?.phase == TuningPhase::Settled) != wanted {
            if Instant::now() > deadline {
                return Ok(false);
            }
            self.load.measure(POLL_TIME).await?;
        }
        Ok(true)
    }

    /// The best fixed setting, and its throughput.
    async fn sweep(&mut self, workload: Workload, final_time: Duration) -> Result<(Setting, f64)> {
        let workers = self.space.workers();
        let is_swept = |&Setting { top_level: t, futures_per_txn: c }: &Setting| {
            let is_full = c == workers / t && t == workers / c;
            is_full || (t.is_power_of_two() && c.is_power_of_two() && c <= 8)
        };
        let mut leaders: Vec<_> =
            self.space.settings().filter(is_swept).map(|s| (s, 0.0)).collect();
        for time in [SWEEP_TIME, final_time] {
            for (setting, throughput) in &mut leaders {
                *throughput = self.measure_fixed(workload, *setting, time).await?;
            }
            leaders.sort_by(|a, b| b.1.total_cmp(&a.1));
            leaders.truncate(FINALISTS);
        }
        Ok(leaders[0])
    }

    async fn measure_fixed(
        &mut self,
        workload: Workload,
        setting: Setting,
        time: Duration,
    ) -> Result<f64> {
        self.progress.set_message(format!("{}: fixed at {setting}", workload.name()));
        self.load.switch_to(workload);
        let Setting { top_level, futures_per_txn } = setting;
        self.client.set_tuning(TuningSetting::Fixed { top_level, futures_per_txn }).await?;
        // Those in flight may belong to the last workload, or have started under the last setting.
        self.load.let_pass(self.clients).await?;
        self.load.measure(time).await
    }
}
