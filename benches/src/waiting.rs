//! `tinedb-bench waiting`: what waiters cost, how soon they wake, and how soon a live sum follows a write.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use serde_json::json;
use tinedb_client::{Client, Ops, Options};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use crate::own_server::OwnServer;
use crate::watches::median;

const MEMORY_BYTES: usize = 4 << 30;
const FEW_WORKERS: u32 = 10;
const TURNS: u32 = 40;
const JOBS_PER_TURN: u32 = 200;
const IDLE_TIME: Duration = Duration::from_secs(5);
const FILL_BATCH: u32 = 50_000;
const FRESH_CALLS: usize = 5;
const UPDATES: u32 = 100;

#[derive(clap::Args)]
pub struct Arguments {
    /// Run only the cases whose names contain this: queue, idle, live
    filter: Option<String>,
    /// How many workers the larger job queue has
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(1..=50_000))]
    workers: u32,
    /// How many idle waiters there are
    #[arg(long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..=100_000))]
    idle: u32,
    /// How many documents the live procedure sums
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(UPDATES.into()..=10_000_000))]
    documents: u32,
}

struct Ratio {
    what: String,
    microseconds: [f64; 2],
    at_most: f64,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    let filter = arguments.filter.as_deref().unwrap_or_default();
    let mut ratios = Vec::new();
    if "queue".contains(filter) {
        ratios.extend(queue(arguments.workers).await?);
    }
    if "idle".contains(filter) {
        ratios.push(idle(arguments.idle).await?);
    }
    if "live".contains(filter) {
        ratios.push(live_sum(arguments.documents).await?);
    }
    ensure!(!ratios.is_empty(), "no case has `{filter}` in its name");
    let mut are_met = true;
    for Ratio { what, microseconds: [measured, against], at_most } in ratios {
        let ratio = measured / against;
        let verdict = if ratio <= at_most { "met" } else { "MISSED" };
        writeln!(
            out,
            "{what}: {measured:.1} / {against:.1} µs = {ratio:.4} (≤ {at_most} {verdict})"
        )?;
        are_met &= ratio <= at_most;
    }
    ensure!(are_met, "a target was missed");
    Ok(())
}

async fn start() -> Result<(OwnServer, Client)> {
    let server = OwnServer::start(MEMORY_BYTES)?;
    let client = server.connect().await?;
    client.put_module("bench", include_str!("waiting.luau")).await?;
    Ok((server, client))
}

async fn await_waiters(server: &OwnServer, count: u32) -> Result<()> {
    let started = Instant::now();
    while server.metrics(["waiters"]).await? != [f64::from(count)] {
        ensure!(started.elapsed() < Duration::from_secs(20), "not all {count} began to wait");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

fn microseconds_since(started: Instant) -> f64 {
    started.elapsed().as_secs_f64() * 1e6
}

/// A server whose workers take jobs and report them.
struct Queue {
    server: OwnServer,
    producer: Client,
    taken: mpsc::UnboundedReceiver<tinedb_client::Result<u32>>,
    _workers: JoinSet<()>,
}

impl Queue {
    async fn start(workers: u32) -> Result<Self> {
        let (server, producer) = start().await?;
        let (client, mut _workers) = (server.connect().await?, JoinSet::new());
        let (report, taken) = mpsc::unbounded_channel();
        for (client, report) in std::iter::repeat_n((client, report), workers as usize) {
            _workers.spawn(async move {
                while report.send(client.call("bench.take", ()).await).is_ok() {}
            });
        }
        await_waiters(&server, workers).await?;
        Ok(Self { server, producer, taken, _workers })
    }

    /// Passes jobs through one at a time, so that each finds its workers asleep. Gives the mean
    /// time for a job, and adds each one's time from its put to its worker's reply to `latencies`.
    async fn turn(&mut self, latencies: &mut Vec<f64>) -> Result<f64> {
        let began = Instant::now();
        for job in 0..JOBS_PER_TURN {
            let started = Instant::now();
            let taken = async { (self.taken.recv().await, microseconds_since(started)) };
            let (put, (taken, latency)) = tokio::join!(self.producer.put("job:next", job), taken);
            put?;
            ensure!(taken.context("the workers have gone")?? == job, "a job went missing");
            latencies.push(latency);
        }
        Ok(microseconds_since(began) / f64::from(JOBS_PER_TURN))
    }
}

/// The servers take short turns, because a machine's speed drifts.
async fn queue(workers: u32) -> Result<[Ratio; 3]> {
    let (_plain_server, plain) = start().await?;
    let (mut few, mut many) = (Queue::start(FEW_WORKERS).await?, Queue::start(workers).await?);
    let cpu_before = [few.server.cpu_time()?, many.server.cpu_time()?];
    let [mut round_trips, mut latencies, mut with_few, mut with_many] = [const { Vec::new() }; 4];
    for _ in 0..TURNS {
        for job in 0..JOBS_PER_TURN {
            let started = Instant::now();
            plain.put("job:next", job).await?;
            round_trips.push(microseconds_since(started));
        }
        with_few.push(few.turn(&mut latencies).await?);
        with_many.push(many.turn(&mut Vec::new()).await?);
    }
    let cpu = [many.server.cpu_time()? - cpu_before[1], few.server.cpu_time()? - cpu_before[0]];
    let compared = format!("{workers} waiting workers against {FEW_WORKERS}");
    Ok([
        Ratio {
            what: format!("time for a job, {compared}"),
            microseconds: [median(with_many), median(with_few)],
            at_most: 3.0,
        },
        Ratio {
            what: format!("server's CPU for a job, {compared}"),
            microseconds: cpu
                .map(|time| time.as_secs_f64() * 1e6 / f64::from(TURNS * JOBS_PER_TURN)),
            at_most: 3.0,
        },
        Ratio {
            what: "put to the waiter's reply, against a plain put".into(),
            microseconds: [median(latencies), median(round_trips)],
            at_most: 3.0,
        },
    ])
}

async fn idle(count: u32) -> Result<Ratio> {
    let (server, client) = start().await?;
    let mut waiters = JoinSet::new();
    for (number, client) in (0..count).zip(std::iter::repeat(client)) {
        waiters.spawn(async move { client.call::<u32>("bench.idle", (number,)).await });
    }
    await_waiters(&server, count).await?;
    // The allocator and the collector first finish with what the start left.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let (before, started) = (server.cpu_time()?, Instant::now());
    tokio::time::sleep(IDLE_TIME).await;
    let used = server.cpu_time()? - before;
    ensure!(waiters.try_join_next().is_none(), "a waiter stopped waiting");
    Ok(Ratio {
        what: format!("server's CPU with {count} idle waiters, against the time passed"),
        microseconds: [used.as_secs_f64() * 1e6, microseconds_since(started)],
        at_most: 0.01,
    })
}

async fn live_sum(documents: u32) -> Result<Ratio> {
    let (_server, client) = start().await?;
    for first in (0..documents).step_by(FILL_BATCH as usize) {
        client.call::<()>("bench.fill", (first, documents.min(first + FILL_BATCH) - 1)).await?;
    }
    let mut fresh = Vec::new();
    for _ in 0..FRESH_CALLS {
        let (started, total) = (Instant::now(), Ops::new().call("bench.total", ()));
        let done = client.run_with(Options::new().read_only(true), total).await?;
        fresh.push(microseconds_since(started));
        ensure!(done.results.get::<u32>(0)? == documents, "the fresh sum is wrong");
    }

    let (mut live, mut updates) = (client.live::<u32>("bench.total", ()).await?, Vec::new());
    live.next().await??;
    for number in 0..UPDATES {
        let key = format!("order:{:08}", number * (documents / UPDATES));
        let started = Instant::now();
        let (put, update) = tokio::join!(client.put(key, json!({"amount": 2})), live.next());
        updates.push(microseconds_since(started));
        put?;
        ensure!(update??.result == documents + number + 1, "the live sum is wrong");
    }
    Ok(Ratio {
        what: format!("put to the live sum of {documents} documents, against a fresh call"),
        microseconds: [median(updates), median(fresh)],
        at_most: 0.1,
    })
}
