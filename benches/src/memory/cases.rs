//! The three cases.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tinedb_client::Client;

use super::writers::{Puts, Writers};
use crate::own_server::OwnServer;

const MIB: f64 = (1 << 20) as f64;
const MAX_MEMORY_BYTES_PER_MILLION_KEYS: usize = 256 << 20;
const WRITERS: usize = 16;
const LOADS: usize = 5;
/// Small enough that loading leaves no garbage to speak of.
const BATCH_KEYS: usize = 10_000;
/// How long the collector gets to finish, or to go wrong.
const SETTLING: Duration = Duration::from_secs(2);
const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub enum Case {
    LargeCommit,
    LoadAndDelete,
    ScatteredDeletes,
}

pub struct Ratio {
    pub what: &'static str,
    pub unit: &'static str,
    pub measured: f64,
    pub against: f64,
    pub at_most: f64,
}

/// What the cases share.
struct Bench {
    size: usize,
    rounds: usize,
    puts: Arc<Mutex<Puts>>,
}

impl Case {
    pub const ALL: &[(&str, Self)] = &[
        ("large-commit", Self::LargeCommit),
        ("load-and-delete", Self::LoadAndDelete),
        ("scattered-deletes", Self::ScatteredDeletes),
    ];

    pub async fn run(self, size: usize, rounds: usize) -> Result<(Vec<Ratio>, Puts)> {
        let bench = Bench { size, rounds, puts: Arc::default() };
        let ratios = match self {
            Self::LargeCommit => bench.large_commit().await?,
            Self::LoadAndDelete => bench.load_and_delete().await?,
            Self::ScatteredDeletes => bench.scattered_deletes().await?,
        };
        Ok((ratios, std::mem::take(&mut bench.puts.lock())))
    }
}

impl Bench {
    async fn large_commit(&self) -> Result<Vec<Ratio>> {
        let (mut alone, mut beside) = (Vec::new(), Vec::new());
        for round in 0..self.rounds {
            let mut sides = [(0, &mut alone), (WRITERS, &mut beside)];
            sides.rotate_left(round % 2);
            for (writers, samples) in sides {
                let (server, client) = self.start().await?;
                let writers = Writers::start(&server, writers, one_key, &self.puts).await?;
                let started = Instant::now();
                put(&client, 0, self.size).await?;
                let ms = started.elapsed().as_secs_f64() * 1000.0;
                writers.stop().await?;
                samples.push([ms, server.peak_resident_bytes()? / MIB]);
            }
        }
        let ratio = |what, unit, figure: usize, at_most| {
            let [measured, against] =
                [&beside, &alone].map(|side| median(side.iter().map(|sample| sample[figure])));
            Ratio { what, unit, measured, against, at_most }
        };
        Ok(vec![
            // On few cores, the writers take their share of them.
            ratio("time beside 16 writers, against alone", "ms", 0, 2.0),
            ratio("peak resident memory, likewise", "MiB", 1, 1.25),
        ])
    }

    async fn load_and_delete(&self) -> Result<Vec<Ratio>> {
        let ((server, client), keys) = (self.start().await?, self.size * 2 / 5);
        let writers = Writers::start(&server, WRITERS, one_key, &self.puts).await?;
        let mut against = 0.0;
        for load in 1..=LOADS {
            put(&client, 0, keys).await.with_context(|| format!("load {load}"))?;
            if load == 1 {
                against = settled_mib(&server).await?;
            }
            delete(&client, 0, keys, 1).await.with_context(|| format!("delete {load}"))?;
        }
        let measured = settled_mib(&server).await?;
        writers.stop().await?;
        let what = "in use after five loads and deletes, against after one load";
        Ok(vec![Ratio { what, unit: "MiB", measured, against, at_most: 0.25 }])
    }

    /// The stream of new keys needs memory of its own, so this compares the bytes for each key.
    async fn scattered_deletes(&self) -> Result<Vec<Ratio>> {
        const STRIDE: usize = 150;
        let ((server, client), keys) = (self.start().await?, self.size * 3 / 5);
        for first in (0..keys).step_by(BATCH_KEYS) {
            put(&client, first, keys.min(first + BATCH_KEYS)).await?;
        }
        let against = settled_mib(&server).await? * MIB / keys as f64;
        let new_key = |number| format!("new:{number:08}");
        let writers = Writers::start(&server, WRITERS, new_key, &self.puts).await?;
        let mut measured = 0.0_f64;
        for round in 0..self.rounds {
            delete(&client, round, keys, STRIDE).await?;
            let deleted = Instant::now();
            while deleted.elapsed() < SETTLING {
                let [bytes, keys] = server.metrics(["memory_used_bytes", "keys"]).await?;
                measured = measured.max(bytes / keys);
                tokio::time::sleep(SAMPLE_INTERVAL).await;
            }
        }
        writers.stop().await?;
        let what = "most in use for each key during a stream of new keys, against before";
        Ok(vec![Ratio { what, unit: "bytes", measured, against, at_most: 1.5 }])
    }

    async fn start(&self) -> Result<(OwnServer, Client)> {
        let millions = self.size.div_ceil(1_000_000);
        let server = OwnServer::start(MAX_MEMORY_BYTES_PER_MILLION_KEYS * millions)?;
        let client = server.connect().await?;
        client.put_module("keys", include_str!("keys.luau")).await?;
        Ok((server, client))
    }
}

fn one_key(_: u64) -> String {
    "other".into()
}

async fn put(client: &Client, first: usize, end: usize) -> Result<()> {
    Ok(client.call("keys.put", (first, end)).await?)
}

async fn delete(client: &Client, first: usize, end: usize, stride: usize) -> Result<()> {
    Ok(client.call("keys.delete", (first, end, stride)).await?)
}

async fn settled_mib(server: &OwnServer) -> Result<f64> {
    tokio::time::sleep(SETTLING).await;
    let [bytes] = server.metrics(["memory_used_bytes"]).await?;
    Ok(bytes / MIB)
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
