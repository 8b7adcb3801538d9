//! Concurrent clients append to lists on a real server, and the adya crate checks that what they saw
//! is strictly serializable. A seed fixes what each client draws, but not how their requests meet.

mod expiry;
mod history;
mod perform;
mod plan;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use fastrand::Rng;
use tinedb::{Config, Server};
use tinedb_client::Client;

use crate::history::{Event, assert_strictly_serializable};
use crate::perform::perform;
use crate::plan::Planner;

const CLIENTS: u64 = 4;
const TRANSACTIONS_PER_CLIENT: u64 = 200;
const HISTORIES: u64 = 2;
/// How requests meet is up to the machine, so a few more may be needed to reach every path.
const SPARE_HISTORIES: u64 = 20;

#[test]
fn histories_are_strictly_serializable() {
    check_histories(false);
}

#[test]
fn histories_are_strictly_serializable_with_backdating() {
    check_histories(true);
}

fn check_histories(backdating: bool) {
    let mut paths = vec!["conflicts", "future_reruns", "large_commits", "catch_up_rounds"];
    paths.push("waiter_wakeups");
    paths.extend(backdating.then_some("backdated_commits"));
    let histories = HISTORIES * variable("TINEDB_TEST_SCALE").unwrap_or(1);
    for round in 1..=histories + SPARE_HISTORIES {
        let seed = variable("TINEDB_TEST_SEED").unwrap_or(round);
        // The test harness shows this only after a failure.
        println!("replay with TINEDB_TEST_SEED={seed}");
        let mut config = Config::default();
        (config.workers, config.enable_sleep, config.backdate_commits) = (4, true, backdating);
        let server = Server::spawn(config).unwrap();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        assert_strictly_serializable(&runtime.block_on(record(&server.url(), seed)));

        paths.retain(|path| metric(&server, &format!("{path}_total")) == 0);
        if round >= histories && paths.is_empty() {
            return;
        }
    }
    panic!("too easy to be a test, having had no {paths:?}");
}

async fn record(url: &str, seed: u64) -> Vec<Event> {
    let loader = Client::connect(url).await.unwrap();
    loader.put_module("lists", include_str!("lists.luau")).await.unwrap();
    let (planner, clock) = (Arc::new(Planner::default()), Arc::new(AtomicU64::new(0)));
    let mut random = Rng::with_seed(seed);
    let mut clients = tokio::task::JoinSet::new();
    for client in 0..CLIENTS {
        let connection = Client::connect(url).await.unwrap();
        let (planner, clock, mut random) = (planner.clone(), clock.clone(), random.fork());
        clients.spawn(async move {
            let mut events = Vec::new();
            for _ in 0..TRANSACTIONS_PER_CLIENT {
                let plan = planner.plan(&mut random);
                let began = clock.fetch_add(1, SeqCst);
                let (outcome, accesses) = perform(&connection, &plan).await.unwrap();
                let ended = clock.fetch_add(1, SeqCst);
                events.push(Event { client, began, ended, outcome, accesses });
            }
            events
        });
    }
    clients.join_all().await.into_iter().flatten().collect()
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect(name))
}

fn metric(server: &Server, name: &str) -> u64 {
    let address = server.address();
    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET /metrics HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n")
        .unwrap();
    stream.read_to_string(&mut page).unwrap();
    let start = format!("tinedb_{name} ");
    page.lines().find_map(|line| line.strip_prefix(&start)).expect(name).parse().unwrap()
}
