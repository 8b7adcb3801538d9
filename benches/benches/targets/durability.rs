//! Group commit, checkpoints and recovery, on the disk that holds the build.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use tinedb::{Config, Server};
use tinedb_client::{Client, Ops};
use tokio::task::JoinSet;

use crate::ratio::{Ratios, Side, Target};
use crate::rig::Rig;

const CLIENTS: usize = 64;
const KEYS: usize = 1_000_000;
const BATCH_KEYS: usize = 10_000;

fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).expect("a folder can be made")
}

fn config(folder: &Path, checkpoint_after_bytes: usize) -> Config {
    let mut config = Config::default();
    config.data_dir = Some(folder.into());
    config.checkpoint_after_bytes = checkpoint_after_bytes;
    config
}

fn key(number: usize) -> String {
    format!("key:{number:08}")
}

fn load(rig: &Rig, keys: usize) {
    rig.run(async |clients| {
        for first in (0..keys).step_by(BATCH_KEYS) {
            let batch = (first..first + BATCH_KEYS).fold(Ops::new(), |ops, n| ops.put(key(n), n));
            clients[0].run(batch).await.expect("a batch commits");
        }
    });
}

/// Clients that commit, each waiting for its last reply, until the set is dropped.
fn keep_committing(clients: &[Client], keys: usize) -> (JoinSet<()>, Arc<AtomicU64>) {
    let commits = Arc::<AtomicU64>::default();
    let commit = |client: &Client| {
        let (client, commits) = (client.clone(), Arc::clone(&commits));
        async move {
            loop {
                client.add(key(fastrand::usize(..keys)), 1).await.expect("an addition commits");
                commits.fetch_add(1, Relaxed);
            }
        }
    };
    (clients.iter().map(commit).collect(), commits)
}

/// The time for each commit that is made while `period` runs.
async fn time_per_commit(commits: &AtomicU64, period: impl Future<Output = ()>) -> Duration {
    let (started, before) = (Instant::now(), commits.load(Relaxed));
    period.await;
    started.elapsed().div_f64((commits.load(Relaxed) - before).max(1) as f64)
}

async fn until_checkpointing(folder: &Path, expected: bool) {
    let is_checkpointing = || {
        let mut files = folder.read_dir().expect("the folder is there").flatten();
        files.any(|file| file.file_name().to_string_lossy().ends_with(".checkpoint.tmp"))
    };
    while is_checkpointing() != expected {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

/// The time for each commit during the next checkpoint, and in the half second after it.
async fn during_and_after_checkpoint(clients: &[Client], folder: &Path) -> (Duration, Duration) {
    let (_load, commits) = keep_committing(clients, KEYS);
    until_checkpointing(folder, false).await;
    // Large values bring the checkpoint on sooner.
    let mut padding = JoinSet::new();
    let client = clients[0].clone();
    padding.spawn(async move {
        loop {
            client.put("padding", "x".repeat(256 << 10)).await.expect("the padding commits");
        }
    });
    until_checkpointing(folder, true).await;
    drop(padding);
    let during = time_per_commit(&commits, until_checkpointing(folder, false)).await;
    (during, time_per_commit(&commits, tokio::time::sleep(Duration::from_millis(500))).await)
}

fn filled_folder(keys: usize) -> TempDir {
    let folder = folder();
    load(&Rig::new(config(folder.path(), usize::MAX), 1), keys);
    folder
}

pub fn measure(ratios: &mut Ratios) {
    ratios.compare("durability/speed-up of 64 clients", Target::AtLeast(10.0), || {
        let folder = folder();
        let rig = Rig::new(config(folder.path(), usize::MAX), CLIENTS);
        move |side| {
            let _kept = &folder;
            rig.run(async |clients| {
                let clients = if side == Side::Numerator { &clients[..1] } else { clients };
                let (_load, commits) = keep_committing(clients, 1000);
                time_per_commit(&commits, tokio::time::sleep(Duration::from_millis(200))).await
            })
        }
    });
    ratios.compare_halves("durability/throughput in a checkpoint", Target::AtLeast(0.5), || {
        let folder = folder();
        let rig = Rig::new(config(folder.path(), 1), CLIENTS);
        load(&rig, KEYS);
        move || {
            let (during, after) =
                rig.run(async |clients| during_and_after_checkpoint(clients, folder.path()).await);
            (after, during)
        }
    });
    ratios.compare(
        "durability/recovery of 1,000,000 against 100,000",
        Target::AtMost(12.0),
        || {
            let (large, small) = (filled_folder(KEYS), filled_folder(KEYS / 10));
            move |side| {
                let folder = if side == Side::Numerator { &large } else { &small };
                let started = Instant::now();
                let _server =
                    Server::spawn(config(folder.path(), usize::MAX)).expect("it recovers");
                started.elapsed()
            }
        },
    );
}
