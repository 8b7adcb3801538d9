//! The commands that show what a server is doing, and steer it.

use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use serde_json::{Map, json};
use tinedb_client::TuningSetting;

use super::output::{self, print};
use super::{Failure, Remote, Result, table};

/// The metrics that `status` shows, each summed over its labels.
const FIGURES: [&str; 15] = [
    "keys",
    "modules",
    "memory_used_bytes",
    "memory_limit_bytes",
    "resident_memory_bytes",
    "open_transactions",
    "running_transactions",
    "queued_transactions",
    "waiters",
    "commits_total",
    "conflicts_total",
    "errors_total",
    "log_bytes",
    "checkpoints_total",
    "storage_failures_total",
];

#[derive(clap::Subcommand)]
pub enum RunningCommand {
    /// Fail a long transaction and undo its writes
    Cancel {
        /// Its id in the list
        id: u64,
    },
}

#[derive(clap::Args)]
pub struct TuningFlags {
    /// Let the tuner choose, and restart its search
    #[arg(long, conflicts_with = "top_level")]
    auto: bool,
    /// Fix how many long transactions run at once
    #[arg(long, value_name = "T", requires = "futures_per_txn")]
    top_level: Option<usize>,
    /// Fix how many workers each of them may use
    #[arg(long, value_name = "C", requires = "top_level")]
    futures_per_txn: Option<usize>,
}

pub async fn status(remote: &Remote) -> Result<()> {
    let metrics = remote.connect().await?.metrics().await?;
    let figures = FIGURES.into_iter().filter_map(|name| Some((name, total(&metrics, name)?)));
    if !output::is_terminal() {
        return print(&Map::from_iter(figures.map(|(name, sum)| (name.to_owned(), sum.into()))));
    }
    let rows = figures.map(|(name, sum)| match name.strip_suffix("_bytes") {
        Some(name) => [name.replace('_', " "), HumanBytes(sum).to_string()],
        None => [name.trim_end_matches("_total").replace('_', " "), HumanCount(sum).to_string()],
    });
    table::print(["server", &remote.url], rows)
}

/// The sum of a metric's series, if it has any.
fn total(metrics: &str, name: &str) -> Option<u64> {
    let series =
        metrics.lines().filter_map(|line| line.strip_prefix("tinedb_")?.strip_prefix(name));
    let values = series.filter(|rest| rest.starts_with([' ', '{']));
    let values = values.filter_map(|rest| rest.rsplit(' ').next()?.parse::<f64>().ok());
    values.reduce(|sum, value| sum + value).map(|sum| sum as u64)
}

pub async fn running(remote: &Remote, command: Option<RunningCommand>) -> Result<()> {
    let client = remote.connect().await?;
    if let Some(RunningCommand::Cancel { id }) = command {
        client.cancel(id).await.map_err(Failure::of_change)?;
        return print(&json!({ "ok": true }));
    }
    let transactions = client.running().await?;
    if !output::is_terminal() {
        return print(&json!({ "transactions": transactions }));
    }
    let rows = transactions.into_iter().map(|txn| {
        let age = format!("{:.1?}", Duration::from_millis(txn.age_ms));
        let (state, procedure) = (txn.state.to_string(), txn.procedure.to_string());
        [txn.id.to_string(), state, age, txn.futures.to_string(), procedure]
    });
    table::print(["ID", "STATE", "AGE", "FUTURES", "PROCEDURE"], rows)
}

pub async fn tuning(remote: &Remote, flags: TuningFlags) -> Result<()> {
    let client = remote.connect().await?;
    let setting = match flags.top_level.zip(flags.futures_per_txn) {
        Some((top_level, futures_per_txn)) => TuningSetting::Fixed { top_level, futures_per_txn },
        None if flags.auto => TuningSetting::Auto,
        None => return print(&client.tuning().await?),
    };
    print(&client.set_tuning(setting).await.map_err(Failure::of_change)?)
}
