//! Clients that each send one long transaction after another.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tinedb_client::{Client, Ops, Scan};
use tokio::task::JoinSet;

/// In each transaction.
pub const FUTURES: usize = 8;
const HOT_KEYS: usize = 32;
const POLL_TIME: Duration = Duration::from_millis(4);

#[derive(Clone, Copy, PartialEq)]
pub enum Workload {
    /// Each client has its own keys.
    NoConflicts,
    /// All clients draw theirs from the same few.
    HotKeys,
}

impl Workload {
    pub fn name(self) -> &'static str {
        match self {
            Self::NoConflicts => "no conflicts",
            Self::HotKeys => "hot keys",
        }
    }
}

#[derive(Default)]
struct Shared {
    sleep_ms: u16,
    is_hot: AtomicBool,
    is_stopping: AtomicBool,
    commits: AtomicU64,
}

pub struct Load {
    client: Client,
    shared: Arc<Shared>,
    senders: JoinSet<tinedb_client::Result<()>>,
}

impl Load {
    pub async fn start(client: &Client, clients: usize, sleep_ms: u16) -> Result<Self> {
        client.put_module("work", include_str!("work.luau")).await?;
        let shared = Arc::new(Shared { sleep_ms, ..Shared::default() });
        let senders = (0..clients).map(|number| send(client.clone(), Arc::clone(&shared), number));
        Ok(Self { client: client.clone(), senders: senders.collect(), shared })
    }

    /// Transactions already in flight keep their keys.
    pub fn switch_to(&self, workload: Workload) {
        self.shared.is_hot.store(workload == Workload::HotKeys, Relaxed);
    }

    /// Commits a second over at least that time. Transactions that start together commit together,
    /// so it goes on to a multiple of `top_level` commits, for up to another second.
    pub async fn measure(&mut self, time: Duration, top_level: usize) -> Result<f64> {
        let grace = Duration::from_secs(1);
        self.let_pass(1, grace).await?;
        let (start, before) = (Instant::now(), self.commits());
        tokio::time::sleep(time).await;
        let so_far = (self.commits() - before) as usize;
        self.let_pass(top_level - so_far % top_level, grace).await?;
        Ok((self.commits() - before) as f64 / start.elapsed().as_secs_f64())
    }

    /// Waits for this many more commits, or until the time is up.
    pub async fn let_pass(&mut self, commits: usize, time: Duration) -> Result<()> {
        let (start, before) = (Instant::now(), self.commits());
        while self.commits() - before < commits as u64 && start.elapsed() < time {
            tokio::time::sleep(POLL_TIME).await;
            if let Some(ended) = self.senders.try_join_next() {
                ended?.context("a transaction failed")?;
            }
        }
        Ok(())
    }

    /// Waits until as many have committed as were in flight.
    pub async fn let_turn_over(&mut self) -> Result<()> {
        self.let_pass(self.senders.len(), Duration::MAX).await
    }

    /// Checks that every transaction committed exactly once, and gives their number.
    pub async fn finish(mut self) -> Result<u64> {
        self.shared.is_stopping.store(true, Relaxed);
        while let Some(ended) = self.senders.join_next().await {
            ended?.context("a transaction failed")?;
        }
        let counts = self.client.scan::<u64>(Scan::prefix("count:")).collect().await?;
        let steps: u64 = counts.iter().map(|item| item.value).sum();
        let commits = self.commits();
        ensure!(steps == commits * FUTURES as u64, "{commits} commits left {steps} increments");
        Ok(commits)
    }

    fn commits(&self) -> u64 {
        self.shared.commits.load(Relaxed)
    }
}

async fn send(client: Client, shared: Arc<Shared>, number: usize) -> tinedb_client::Result<()> {
    let mut random = fastrand::Rng::with_seed(number as u64);
    let own: Vec<_> = (0..FUTURES).map(|index| format!("count:{number}:{index}")).collect();
    let mut hot: Vec<_> = (0..HOT_KEYS).map(|index| format!("count:hot:{index}")).collect();
    while !shared.is_stopping.load(Relaxed) {
        random.shuffle(&mut hot);
        let keys = if shared.is_hot.load(Relaxed) { &hot[..FUTURES] } else { &own[..] };
        client.run(Ops::new().call("work.run", (keys, shared.sleep_ms))).await?;
        shared.commits.fetch_add(1, Relaxed);
    }
    Ok(())
}
