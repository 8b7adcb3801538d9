//! `tinedb-bench watches`: how soon a watcher hears of a put, and what idle watchers cost writers.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tinedb_client::{Client, Watch, Watcher};
use tokio::task::JoinSet;

use crate::own_server::OwnServer;

const MEMORY_BYTES: usize = 2 << 30;
const MOST_LATENCY_RATIO: f64 = 3.0;
const MOST_SLOWDOWN: f64 = 0.10;
const LATENCY_SAMPLES: usize = 5000;
const KEYS: u64 = 100_000;
const TURN: Duration = Duration::from_millis(100);
const WARM_UP: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Arguments {
    /// How many watch other keys; half of them one key, and half a prefix
    #[arg(long, default_value_t = 1000)]
    watchers: u16,
    /// How many puts are in flight
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(1..))]
    in_flight: u16,
    /// How many turns of 0.1 s each of the two servers gets
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u16).range(1..))]
    turns: u16,
}

#[tokio::main(flavor = "current_thread")]
pub async fn run(arguments: &Arguments, out: &mut impl Write) -> Result<()> {
    allow_all_files();
    let servers = [OwnServer::start(MEMORY_BYTES)?, OwnServer::start(MEMORY_BYTES)?];
    let (unwatched, watched) = (servers[0].connect().await?, servers[1].connect().await?);

    let (round_trip, event) = latencies(&unwatched, &watched).await?;
    let latency_ratio = event / round_trip;
    writeln!(
        out,
        "put to event: {:.1} µs; put to reply with no watcher: {:.1} µs; ratio {latency_ratio:.2} \
         (at most {MOST_LATENCY_RATIO})",
        event * 1e6,
        round_trip * 1e6
    )?;

    let _watchers = bystanders(&watched, arguments.watchers).await?;
    // Long enough to fill the history, after which each commit also drops an old one.
    for client in [&unwatched, &watched] {
        puts_a_second(client, arguments.in_flight, WARM_UP).await?;
    }
    // The servers take short turns, because a machine's speed drifts by more than is to be shown.
    let (mut rates, mut ratios) = (Vec::new(), Vec::new());
    for _ in 0..arguments.turns {
        let without = puts_a_second(&unwatched, arguments.in_flight, TURN).await?;
        ratios.push(puts_a_second(&watched, arguments.in_flight, TURN).await? / without);
        rates.push(without);
    }
    let [open] = servers[1].metrics(["watchers"]).await?;
    ensure!(open >= arguments.watchers.into(), "only {open} watches are still open");
    let slowdown = 1.0 - median(ratios);
    writeln!(
        out,
        "puts with no watcher: {:.0} a second; with {} watchers of other keys: {:.1}% fewer \
         (under {:.0}%)",
        median(rates),
        arguments.watchers,
        slowdown * 100.0,
        MOST_SLOWDOWN * 100.0
    )?;
    ensure!(latency_ratio <= MOST_LATENCY_RATIO && slowdown < MOST_SLOWDOWN, "a target was missed");
    Ok(())
}

/// The median seconds from a put to its reply on one server, and to its event on the other.
async fn latencies(unwatched: &Client, watched: &Client) -> Result<(f64, f64)> {
    let mut watcher = watched.watch(Watch::key("latency")).await?;
    let (mut round_trips, mut events) = (Vec::new(), Vec::new());
    for _ in 0..LATENCY_SAMPLES / 100 {
        for number in 0..100 {
            let started = Instant::now();
            unwatched.put("latency", number).await?;
            round_trips.push(started.elapsed().as_secs_f64());
        }
        for number in 0..100 {
            let started = Instant::now();
            let heard = async { watcher.next().await.map(|commit| (commit, started.elapsed())) };
            let ((), (commit, took)) = tokio::try_join!(watched.put("latency", number), heard)?;
            ensure!(commit.changes[0].value == Some(i64::into(number)), "a commit went missing");
            events.push(took.as_secs_f64());
        }
    }
    Ok((median(round_trips), median(events)))
}

/// Their keys lie among those that are written, so that no look-up ends early.
async fn bystanders(client: &Client, count: u16) -> Result<Vec<Watcher>> {
    let mut watchers = Vec::new();
    for number in 0..u64::from(count) {
        let key = format!("key:{:06}:other", number * KEYS / u64::from(count));
        let watch = if number % 2 == 0 { Watch::key(key) } else { Watch::prefix(key) };
        watchers.push(client.watch(watch).await?);
    }
    Ok(watchers)
}

async fn puts_a_second(client: &Client, in_flight: u16, time: Duration) -> Result<f64> {
    let (started, mut writers) = (Instant::now(), JoinSet::new());
    for client in std::iter::repeat_n(client.clone(), in_flight.into()) {
        writers.spawn(async move {
            let mut count = 0;
            while started.elapsed() < time {
                client.put(format!("key:{:06}", fastrand::u64(..KEYS)), count).await?;
                count += 1;
            }
            anyhow::Ok(count)
        });
    }
    let puts = writers.join_all().await.into_iter().sum::<Result<u32>>()?;
    Ok(f64::from(puts) / started.elapsed().as_secs_f64())
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Each watcher has a socket. The servers inherit the limit.
fn allow_all_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
