//! The flags of `tinedb-bench load`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};
use serde::Serialize;
use tinedb::units::parse_duration;

use super::workload::Name;

#[derive(clap::Args)]
pub struct Flags {
    /// The server. A build with the feature `peers` also takes redis://, tarantool:// and postgres://
    #[arg(long, env = "TINEDB_URL", default_value = "http://127.0.0.1:7070")]
    pub url: String,
    /// A token file, of which the first token is presented
    #[arg(long, value_name = "FILE")]
    pub token_file: Option<PathBuf>,
    /// How the measured requests reach tinedb
    #[arg(long, value_enum, default_value_t)]
    pub transport: Transport,
    /// What to run
    #[arg(long, value_enum)]
    pub workload: Name,

    /// Connections [default: 8; for interest and doc-…, 1]
    #[arg(long, value_parser = value_parser!(u32).range(1..=10_000))]
    pub clients: Option<u32>,
    /// Requests that a connection sends together, before it waits for their replies
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100_000))]
    pub pipeline: u32,
    /// Requests a second over all clients, each timed from when it was due [default: no pauses]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
    /// How long to measure; 0s only loads and checks the data
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    pub duration: Duration,
    /// How long to run before measuring
    #[arg(long, default_value = "0s", value_parser = parse_duration)]
    pub warmup: Duration,
    /// Resend writes after a broken connection, as the Rust client does by default
    #[arg(long)]
    pub resend_writes: bool,
    /// Resend writes, and check that each took effect exactly once
    #[arg(long)]
    pub exactly_once: bool,
    /// Leave out the check of all the data at the end; replies are still checked
    #[arg(long)]
    pub skip_check: bool,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,

    /// Futures that share each long transaction's work
    #[arg(long, default_value_t = 0, value_parser = value_parser!(u32).range(..=10_000))]
    pub futures: u32,
    /// For interest and doc-…: leave the parts to the server, with txn.map_range
    #[arg(long, conflicts_with = "futures")]
    pub map_range: bool,
    /// For interest on Valkey: use SCAN, GET and SET rather than the fastest script
    #[arg(long, conflicts_with = "map_range")]
    pub plain_script: bool,
    /// For doc-sum: scan without `fields`
    #[arg(long, conflicts_with = "map_range")]
    pub no_fields: bool,
    /// For doc-…: give each document a member name that no other has
    #[arg(long)]
    pub varied_names: bool,
    /// For doc-… on a peer: store members as the fields of a hash, or as columns
    #[arg(long)]
    pub flat: bool,
    /// For interest: transfers a second between the job's accounts
    #[arg(long, value_name = "RATE", value_parser = value_parser!(u32).range(1..=100_000))]
    pub rival_transfers: Option<u32>,
    /// For interest: puts a second to a key that the job does not touch
    #[arg(long, value_name = "RATE", value_parser = value_parser!(u32).range(1..=100_000))]
    pub rival_puts: Option<u32>,
    /// Send procedures that only read without the option read_only
    #[arg(long)]
    pub no_read_only: bool,
    /// Where futures take effect
    #[arg(long, value_enum, default_value_t)]
    pub ordering: Ordering,
    /// Accounts, rows, elements or keys; for tpcc, customers in a district [default: the workload's]
    #[arg(long, value_parser = value_parser!(u32).range(10..=100_000_000))]
    pub size: Option<u32>,
    /// Steps in a transaction: pairs of accounts, queries, look-ups or passes [default: the workload's]
    #[arg(long, value_parser = value_parser!(u32).range(1..=10_000_000))]
    pub length: Option<u32>,
    /// The share of requests, or of the elements visited, that are written [default: the workload's]
    #[arg(long, value_name = "PERCENT", value_parser = percent)]
    pub writes: Option<f64>,
    /// Warehouses of tpcc [default: 2]
    #[arg(long, value_parser = value_parser!(u32).range(1..=1000))]
    pub warehouses: Option<u32>,
}

#[derive(Clone, Copy, Default, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Transport {
    /// The Rust client
    #[default]
    Wire,
    /// JSON over HTTP/1.1, one request at a time on each connection
    Http,
}

#[derive(Clone, Copy, Default, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Ordering {
    #[default]
    Strong,
    Weak,
}

fn percent(text: &str) -> Result<f64, &'static str> {
    let number = text.parse().ok().filter(|number| (0.0..=100.0).contains(number));
    number.ok_or("expected a number from 0 to 100")
}
