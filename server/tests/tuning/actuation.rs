use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tinedb_client::{Ops, Scan, TuningPhase, TuningSetting};
use tokio::task::JoinSet;

use crate::fixture::{Fixture, holds, reaches};

/// Clients that each count up three keys of their own, and perhaps a hot one, until stopped.
struct Load {
    commits: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    clients: JoinSet<()>,
}

impl Load {
    fn start(fixture: &Fixture, clients: usize, has_hot_key: bool) -> Self {
        let (commits, stop) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let clients = (0..clients).map(|number| {
            let (client, commits, stop) = (fixture.client.clone(), commits.clone(), stop.clone());
            let first = if has_hot_key { "n:hot".into() } else { format!("n:{number}") };
            let keys = vec![first, format!("n:{number}a"), format!("n:{number}b")];
            async move {
                while !stop.load(Relaxed) {
                    client.run(Ops::new().call("work.count", (&keys,))).await.unwrap();
                    commits.fetch_add(1, Relaxed);
                }
            }
        });
        Self { clients: clients.collect(), commits, stop }
    }

    async fn let_pass(&self, commits: u64) {
        let target = self.commits.load(Relaxed) + commits;
        reaches(true, async || self.commits.load(Relaxed) >= target).await;
    }

    /// Panics if a transaction failed, or did not take effect exactly once.
    async fn finish(self, fixture: &Fixture) {
        self.stop.store(true, Relaxed);
        self.clients.join_all().await;
        let counts = fixture.client.scan::<u64>(Scan::prefix("n:")).collect().await.unwrap();
        let total: u64 = counts.iter().map(|item| item.value).sum();
        assert_eq!(total, 3 * self.commits.load(Relaxed));
    }
}

/// How many workers the futures of each `work.fan_out` have.
async fn workers_in_use(fixture: &Fixture) -> Vec<u64> {
    let listed = fixture.listed().await;
    listed.iter().map(|txn| txn["futures"].as_u64().unwrap() / 100).collect()
}

fn fan_out() -> Ops {
    Ops::new().call("work.fan_out", (12,))
}

#[tokio::test]
async fn changing_the_setting_under_load_fails_no_transaction() {
    let fixture = Fixture::start(8).await;
    let load = Load::start(&fixture, 12, true);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..60 {
        let top_level = random.usize(1..=8);
        fixture.fix(top_level, random.usize(1..=8 / top_level)).await;
        load.let_pass(random.u64(..4)).await;
        if random.u8(..5) == 0 {
            fixture.client.set_tuning(TuningSetting::Auto).await.unwrap();
        }
    }
    load.finish(&fixture).await;
}

#[tokio::test]
async fn fixed_mode_holds_t_and_never_holds_a_short_request() {
    let fixture = Fixture::start(8).await;
    fixture.fix(2, 1).await;
    let _sent = [(); 5].map(|()| fixture.send(Ops::new().call("work.block", ())));
    holds((2, 3), async || fixture.counts().await).await;
    assert_eq!(fixture.client.add("short", 1).await.unwrap(), 1);

    fixture.fix(4, 2).await;
    holds((4, 1), async || fixture.counts().await).await;

    // Those that run go on, and the next waits until fewer than the new t are left.
    fixture.fix(1, 1).await;
    holds((4, 1), async || fixture.counts().await).await;
    for expected in [(3, 1), (2, 1), (1, 1), (1, 0)] {
        let listed = fixture.listed().await;
        fixture.cancel(listed.iter().find(|txn| txn["state"] == "running").unwrap()).await;
        holds(expected, async || fixture.counts().await).await;
    }
}

#[tokio::test]
async fn fixed_mode_holds_c() {
    for futures_per_txn in [1, 3] {
        let fixture = Fixture::start(8).await;
        fixture.fix(2, futures_per_txn).await;
        let _sent = [fixture.send(fan_out()), fixture.send(fan_out())];
        holds(vec![futures_per_txn as u64; 2], async || workers_in_use(&fixture).await).await;
    }
}

#[tokio::test]
async fn a_lone_transaction_gets_every_worker_and_teaches_nothing() {
    let fixture = Fixture::start(6).await;
    let load = Load::start(&fixture, 1, false);
    load.let_pass(300).await;
    load.finish(&fixture).await;
    let _sent = fixture.send(fan_out());
    holds(vec![6], async || workers_in_use(&fixture).await).await;
    let tuning = fixture.client.tuning().await.unwrap();
    assert_eq!((tuning.phase, tuning.samples.len()), (TuningPhase::Idle, 0));
}

#[tokio::test]
async fn it_searches_unasked_and_leaves_every_worker_to_a_lone_transaction_afterwards() {
    let fixture = Fixture::start(2).await;
    let load = Load::start(&fixture, 6, false);
    reaches(true, async || {
        let tuning = fixture.client.tuning().await.unwrap();
        assert!(tuning.top_level * tuning.futures_per_txn <= 2);
        tuning.phase == TuningPhase::Settled && tuning.samples.len() > 3
    })
    .await;
    load.finish(&fixture).await;

    let _sent = fixture.send(fan_out());
    holds(vec![2], async || workers_in_use(&fixture).await).await;
    let restarted = fixture.client.set_tuning(TuningSetting::Auto).await.unwrap();
    assert_eq!((restarted.phase, restarted.samples.len()), (TuningPhase::Idle, 0));
}
