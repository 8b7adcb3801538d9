//! Long and short transactions side by side, through a real server and the Rust client.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tinedb_client::{Client, Ops};
use tokio::task::JoinSet;

use crate::ratio::{Ratios, Side, Target};
use crate::rig::Rig;

const ACCOUNTS: usize = 100_000;
const CLIENTS: usize = 64;

const BANK: &str = r#"
local bank = {}

function bank.audit(accounts: number): number
  local total = 0
  for number = 0, accounts - 1 do total += kv.get("acct:" .. number) end
  kv.put("acct:0", kv.get("acct:0"))
  return total
end

function bank.busy(rounds: number): number
  local sum = 0
  for round = 1, rounds do sum += round % 7 end
  return sum
end

function bank.deposit(account: string): number
  return kv.add(account, 1)
end

return bank
"#;

/// A server with two workers and the module above.
fn bank(clients: usize) -> Rig {
    let mut config = tinedb::Config::default();
    config.workers = 2;
    let rig = Rig::new(config, clients);
    rig.run(async |clients| clients[0].put_module("bank", BANK).await).expect("the module loads");
    rig
}

async fn transfer_until(stop: Arc<AtomicBool>, client: Client) {
    while !stop.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| format!("acct:{}", fastrand::usize(..ACCOUNTS)));
        client.run(Ops::new().add(from, -1).add(to, 1)).await.expect("a transfer commits");
    }
}

async fn audit(clients: &[Client], under_transfers: bool) -> Duration {
    let (stop, mut transfers) = (Arc::new(AtomicBool::new(false)), JoinSet::new());
    if under_transfers {
        for _ in 0..CLIENTS {
            transfers.spawn(transfer_until(Arc::clone(&stop), clients[1].clone()));
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    let start = Instant::now();
    let audited =
        clients[0].run(Ops::new().call("bank.audit", [ACCOUNTS])).await.expect("the audit commits");
    let elapsed = start.elapsed();
    assert_eq!(audited.results.get::<usize>(0).expect("it gives the total"), 100 * ACCOUNTS);
    assert!((1 + u64::from(under_transfers)..=4).contains(&audited.stats.attempts));
    stop.store(true, Relaxed);
    transfers.join_all().await;
    elapsed
}

async fn add_from_all(clients: &[Client], one_key: bool) -> Duration {
    let (start, mut adders) = (Instant::now(), JoinSet::new());
    for (number, client) in clients.iter().cloned().enumerate() {
        let key = format!("counter:{}", if one_key { 0 } else { number });
        adders.spawn(async move {
            for _ in 0..200 {
                client.add(key.as_str(), 1).await.expect("the addition commits");
            }
        });
    }
    adders.join_all().await;
    start.elapsed()
}

async fn long_call(client: Client) -> Duration {
    let start = Instant::now();
    client.call::<f64>("bank.busy", [200_000_000]).await.expect("the long call commits");
    start.elapsed()
}

/// The 99th percentile of calls made one a millisecond, while twice as many long ones as workers run.
async fn p99_of_short_calls(clients: &[Client]) -> Duration {
    let mut long_calls: JoinSet<_> = (0..4).map(|_| long_call(clients[0].clone())).collect();
    let mut latencies = Vec::new();
    while long_calls.len() > 2 {
        let start = Instant::now();
        clients[1].call::<i64>("bank.deposit", ["acct:0"]).await.expect("the short call commits");
        latencies.push(start.elapsed());
        tokio::time::sleep(Duration::from_millis(1)).await;
        long_calls.try_join_next();
    }
    long_calls.join_all().await;
    latencies.sort_unstable();
    latencies[latencies.len() * 99 / 100]
}

pub fn measure(ratios: &mut Ratios) {
    ratios.compare("progress/audit under transfers against alone", Target::AtMost(4.0), || {
        let rig = bank(2);
        let accounts =
            (0..ACCOUNTS).fold(Ops::new(), |ops, number| ops.put(format!("acct:{number}"), 100));
        rig.run(async |clients| clients[0].run(accounts).await).expect("the accounts load");
        move |side| rig.run(async |clients| audit(clients, side == Side::Numerator).await)
    });
    ratios.compare("progress/throughput on one key against 64", Target::AtLeast(0.5), || {
        let rig = bank(CLIENTS);
        move |side| rig.run(async |clients| add_from_all(clients, side == Side::Denominator).await)
    });
    ratios.compare("progress/p99 of a short call against a long one", Target::AtMost(0.01), || {
        let rig = bank(2);
        move |side| match side {
            Side::Numerator => rig.run(p99_of_short_calls),
            Side::Denominator => rig.run(async |clients| long_call(clients[0].clone()).await),
        }
    });
}
