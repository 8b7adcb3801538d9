//! Clients that each send one long transaction after another.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tinedb_client::{Client, Ops, Scan};
use tokio::task::JoinSet;

const FUTURES: usize = 8;
const HOT_KEYS: usize = 32;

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
    pub async fn start(client: &Client, clients: usize) -> Result<Self> {
        client.put_module("work", include_str!("work.luau")).await?;
        let shared = Arc::<Shared>::default();
        let senders = (0..clients).map(|number| send(client.clone(), Arc::clone(&shared), number));
        Ok(Self { client: client.clone(), senders: senders.collect(), shared })
    }

    pub fn switch_to(&self, workload: Workload) {
        self.shared.is_hot.store(workload == Workload::HotKeys, Relaxed);
    }

    /// Commits a second over that time.
    pub async fn measure(&mut self, time: Duration) -> Result<f64> {
        let (start, before) = (Instant::now(), self.shared.commits.load(Relaxed));
        tokio::time::sleep(time).await;
        if let Some(ended) = self.senders.try_join_next() {
            ended?.context("a transaction failed")?;
        }
        Ok((self.shared.commits.load(Relaxed) - before) as f64 / start.elapsed().as_secs_f64())
    }

    /// Waits for this many more commits.
    pub async fn let_pass(&mut self, commits: usize) -> Result<()> {
        let target = self.shared.commits.load(Relaxed) + commits as u64;
        while self.shared.commits.load(Relaxed) < target {
            self.measure(Duration::from_millis(10)).await?;
        }
        Ok(())
    }

    /// Checks that every transaction committed exactly once, and gives their number.
    pub async fn finish(mut self) -> Result<u64> {
        self.shared.is_stopping.store(true, Relaxed);
        while let Some(ended) = self.senders.join_next().await {
            ended?.context("a transaction failed")?;
        }
        let counts = self.client.scan::<u64>(Scan::prefix("count:")).collect().await?;
        let steps: u64 = counts.iter().map(|item| item.value).sum();
        let commits = self.shared.commits.load(Relaxed);
        ensure!(steps == commits * FUTURES as u64, "{commits} commits left {steps} increments");
        Ok(commits)
    }
}

async fn send(client: Client, shared: Arc<Shared>, number: usize) -> tinedb_client::Result<()> {
    let mut random = fastrand::Rng::with_seed(number as u64);
    let own: Vec<_> = (0..FUTURES).map(|index| format!("count:{number}:{index}")).collect();
    let mut hot: Vec<_> = (0..HOT_KEYS).map(|index| format!("count:hot:{index}")).collect();
    while !shared.is_stopping.load(Relaxed) {
        random.shuffle(&mut hot);
        let keys = if shared.is_hot.load(Relaxed) { &hot[..FUTURES] } else { &own[..] };
        client.run(Ops::new().call("work.run", (keys,))).await?;
        shared.commits.fetch_add(1, Relaxed);
    }
    Ok(())
}
