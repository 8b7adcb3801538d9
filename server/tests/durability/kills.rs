//! `kill -9` at random moments, under transfers and with checkpoints under way.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use tinedb_client::{Client, Config, Ops, Scan};
use tokio::task::JoinSet;

use crate::folder::Folder;
use crate::process::Process;

const ACCOUNTS: usize = 20;
const CLIENTS: usize = 8;
const KILLS: u64 = 9;

/// The highest count of each client's transfers that anybody was told of.
type Told = Arc<[AtomicI64; CLIENTS]>;

async fn transfer_until_killed(client: Client, number: usize, told: Told) {
    loop {
        let [from, to] = [(); 2].map(|()| format!("acct:{}", fastrand::usize(..ACCOUNTS)));
        let credit = Ops::new().add(to, 1);
        let ops = Ops::new().add(format!("count:{number}"), 1).add(from, -1);
        let ops = if number == 0 { ops.fork("credit", credit) } else { ops.try_ops(credit) };
        let Ok(done) = client.run(ops).await else { return };
        told[number].fetch_max(done.results.get(0).unwrap(), SeqCst);
    }
}

async fn watch_until_killed(client: Client, told: Told) {
    for number in (0..CLIENTS).cycle() {
        let key = format!("count:{number}");
        let seen = if fastrand::bool() {
            client.get::<i64>(key).await
        } else {
            client.run(Ops::new().get(key)).await.and_then(|done| done.results.get(0))
        };
        let Ok(seen) = seen else { return };
        told[number].fetch_max(seen.unwrap_or(0), SeqCst);
    }
}

async fn check(client: &Client, told: &Told, case: &str) {
    let accounts = client.scan::<i64>(Scan::prefix("acct:")).collect().await.unwrap();
    let total: i64 = accounts.iter().map(|account| account.value).sum();
    assert_eq!(total, 0, "{case}: part of a transfer was kept");
    for (number, told) in told.iter().enumerate() {
        let kept = client.get(format!("count:{number}")).await.unwrap().unwrap_or(0);
        let least = told.swap(kept, SeqCst);
        // One more may have been on disk before its reply was sent.
        assert!(kept == least || kept == least + 1, "{case}: told of {least}, but kept {kept}");
    }
}

#[tokio::test]
async fn nothing_that_was_acknowledged_or_seen_is_lost() {
    let scale = std::env::var("TINEDB_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    let (folder, told) = (Folder::new(), Told::default());
    let sum = || told.iter().map(|count| count.load(SeqCst)).sum::<i64>();
    for kill in 0..=KILLS * scale {
        let fsync = ["always", "second", "never"][kill as usize % 3];
        let server = Process::start(&folder, &["--fsync", fsync, "--checkpoint-after", "2KiB"]);
        let config = Config::new().resend_writes(false).reconnect_time(Duration::ZERO);
        let client = Client::connect_with(server.address.to_string(), config).await.unwrap();
        check(&client, &told, &format!("after {kill} kills")).await;

        let (mut load, enough) = (JoinSet::new(), sum() + fastrand::i64(50..300));
        for number in 0..CLIENTS {
            load.spawn(transfer_until_killed(client.clone(), number, Arc::clone(&told)));
        }
        load.spawn(watch_until_killed(client, Arc::clone(&told)));
        while sum() < enough {
            assert!(load.try_join_next().is_none(), "a client failed before the kill");
            tokio::task::yield_now().await;
        }
        drop(server);
        load.join_all().await;
    }
    assert!(!folder.with_extension("checkpoint").is_empty());
}
