//! Watches, through the Rust client and `tinedb watch`.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::process::Child;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::json;
use tinedb_client::{Client, Config, ErrorCode, Ops, Scan, Text, Value, Watch};

use crate::binary::Shell;
use crate::proxy::{Fate, Frame};
use crate::{behind_proxy, connected, server_with};

/// One commit of a few keys, or now and then one that takes several events.
fn random_commit(random: &mut fastrand::Rng) -> Ops {
    let (count, value_bytes) = if random.u8(..25) == 0 { (8, 100_000) } else { (3, 10) };
    (0..random.usize(1..=count)).fold(Ops::new(), |ops, _| {
        let key = format!("{}:{}", ["in", "in", "out"][random.usize(..3)], random.u8(..30));
        match random.u8(..4) {
            0 => ops.delete(key),
            _ => ops.put(key, random.alphabetic().to_string().repeat(value_bytes)),
        }
    })
}

#[tokio::test]
async fn a_mirror_stays_exact_through_cut_connections() {
    for seed in 0..4 {
        let (server, proxy, watching) = behind_proxy(Config::new()).await;
        let writer = Client::connect(server.url()).await.unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let old = (0..6).fold(Ops::new(), |ops, n| ops.put(format!("in:{n}"), "x".repeat(100_000)));
        writer.run(old.put("in:count", 0)).await.unwrap();
        let mut network = random.fork();
        proxy.follow(move |_| match network.u8(..6) {
            0 => Fate::CutAfter(network.usize(..40)),
            _ => Fate::Pass,
        });

        const COMMITS: i64 = 200;
        let write = async {
            for _ in 0..COMMITS {
                writer.run(random_commit(&mut random).add("in:count", 1)).await.unwrap();
            }
        };
        let follow = async {
            let mut watcher = watching.watch(Watch::prefix("in:").initial(true)).await.unwrap();
            let items = watcher.take_initial().into_iter();
            let mut mirror: BTreeMap<Text, Value> = items.map(|it| (it.key, it.value)).collect();
            let count = |mirror: &BTreeMap<Text, Value>| mirror[&Text::from("in:count")].as_i64();
            for expected in count(&mirror).unwrap() + 1..=COMMITS {
                let changes = watcher.next().await.unwrap().changes;
                assert!(changes.is_sorted_by(|a, b| a.key < b.key), "seed {seed}");
                for change in changes {
                    match change.value {
                        Some(value) => mirror.insert(change.key, value),
                        None => mirror.remove(&change.key),
                    };
                }
                assert_eq!(count(&mirror), Some(expected), "seed {seed}");
            }
            mirror
        };
        let ((), mirror) = tokio::join!(write, follow);
        let stored = writer.scan::<Value>(Scan::prefix("in:")).collect().await.unwrap();
        assert!(
            mirror.into_iter().eq(stored.into_iter().map(|it| (it.key, it.value))),
            "seed {seed}"
        );
        assert!(proxy.connections() > 10, "seed {seed}");
    }
}

#[tokio::test]
async fn a_watcher_that_reads_late_gets_every_commit_and_holds_up_no_call() {
    let (_server, client) = connected().await;
    let mut watcher = client.watch(Watch::key("n")).await.unwrap();
    // Cancelling the wait loses nothing.
    tokio::time::timeout(Duration::from_millis(1), watcher.next()).await.unwrap_err();
    for _ in 0..10 {
        join_all((0..500).map(|_| async { client.add("n", 1).await.unwrap() })).await;
    }
    for count in 1..=5000 {
        assert_eq!(watcher.next().await.unwrap().changes[0].value, Some(Value::Int(count)));
    }
}

#[tokio::test]
async fn a_watcher_that_finds_another_server_fails_with_history_lost() {
    let (_old, proxy, client) = behind_proxy(Config::new()).await;
    let mut watcher = client.watch(Watch::all()).await.unwrap();
    let new = server_with(|_| {});
    proxy.redirect(new.address());
    proxy.cut(Frame::Reply);
    assert_eq!(watcher.next().await.unwrap_err().code(), Some(ErrorCode::HistoryLost));
}

#[tokio::test]
async fn a_refused_watch_is_an_error_and_a_dropped_one_frees_its_place() {
    let server = server_with(|config| config.max_watchers = 1);
    let client = Client::connect(server.url()).await.unwrap();
    let code = async |watch| client.watch(watch).await.err().and_then(|error| error.code());
    assert_eq!(code(Watch::key("a").start("b")).await, Some(ErrorCode::BadRequest));
    assert_eq!(code(Watch::prefix("a".repeat(100_000))).await, Some(ErrorCode::BadRequest));
    let first = client.watch(Watch::all()).await.unwrap();
    assert_eq!(code(Watch::all()).await, Some(ErrorCode::Overloaded));
    drop(first);
    let freed = async { while code(Watch::all()).await.is_some() {} };
    tokio::time::timeout(Duration::from_secs(60), freed).await.unwrap();
}

pub fn lines(child: &mut Child) -> impl Iterator<Item = serde_json::Value> + use<> {
    let lines = BufReader::new(child.stdout.take().unwrap()).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

#[test]
fn the_watch_command_prints_each_commit_at_once_an_imports_too() {
    let shell = Shell::new();
    shell.run("put user:0 old").text();
    let mut watch = shell.command("watch --prefix user: --initial --count 2").spawn().unwrap();
    let mut lines = lines(&mut watch);
    let initial = lines.next().unwrap();
    assert_eq!(initial["changes"], json!([{"key": "user:0", "value": "old"}]));

    shell.write("users.csv", "id,name\n1,Ada\n2,Ben\n");
    shell.run("import users.csv --key user:{id}").text();
    let imported = lines.next().unwrap();
    assert_eq!(imported["changes"][1], json!({"key": "user:2", "value": {"id": 2, "name": "Ben"}}));
    shell.run("delete user:0").text();
    assert_eq!(lines.next().unwrap()["changes"], json!([{"key": "user:0", "value": null}]));
    assert!(watch.wait().unwrap().success());

    let resume =
        format!("watch --prefix user: --count 1 --after {}", initial["cursor"].as_str().unwrap());
    assert_eq!(shell.run(&resume).json(), imported);
    shell.run("watch --after 0-0").failed_with(&["history_lost"]);
}
