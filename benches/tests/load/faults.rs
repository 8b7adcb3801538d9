//! Broken connections, stalls, and commits that are lost or repeated.

use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use tinedb::Server;

use crate::fixture::{complaint, eval, interrupt, report, server, start, wait_until};

const ENDLESS: &str = "--workload pay --size 100 --clients 2 --duration 5m --exactly-once --json";
const LEDGERS: &str = "kv.scan({ prefix = 'bench:ledger:' })";

fn commits(server: &Server) -> u64 {
    let sum = format!("local sum = 0; for _, n in {LEDGERS} do sum += n end; return sum");
    eval(server, &sum).as_u64().unwrap()
}

fn let_commits_pass(server: &Server, count: u64) {
    let sum =
        format!("(function() local s = 0; for _, n in {LEDGERS} do s += n end return s end)()");
    wait_until(server, &format!("{sum} >= {}", commits(server) + count));
}

/// Passes connections on to a server. Holding `sockets` holds up all traffic.
struct Relay {
    url: String,
    sockets: Arc<Mutex<Vec<TcpStream>>>,
}

struct Gated(TcpStream, Arc<Mutex<Vec<TcpStream>>>);

impl io::Write for Gated {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        drop(self.1.lock());
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Relay {
    fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (address, sockets) = (server.address(), Arc::<Mutex<Vec<_>>>::default());
        let relay = Self { url, sockets: Arc::clone(&sockets) };
        thread::spawn(move || {
            for client in listener.incoming() {
                let (client, server) = (client.unwrap(), TcpStream::connect(address).unwrap());
                for (from, to) in [(&client, &server), (&server, &client)] {
                    to.set_nodelay(true).unwrap();
                    let mut from = from.try_clone().unwrap();
                    let mut to = Gated(to.try_clone().unwrap(), Arc::clone(&sockets));
                    thread::spawn(move || io::copy(&mut from, &mut to));
                }
                sockets.lock().unwrap().push(client);
            }
        });
        relay
    }
}

#[test]
fn commits_count_once_across_broken_connections() {
    let server = server();
    let relay = Relay::to(&server);
    let generator = start(&relay.url, &format!("{ENDLESS} --pipeline 4"));
    for _ in 0..5 {
        let_commits_pass(&server, 50);
        for socket in relay.sockets.lock().unwrap().drain(..) {
            _ = socket.shutdown(Shutdown::Both);
        }
    }
    let_commits_pass(&server, 50);
    let report = report(interrupt(generator));
    assert!(report["committed"].as_u64().unwrap() >= 300, "{report}");
    assert_eq!(commits(&server), 0, "the ledgers are removed");
}

#[test]
fn a_lost_or_repeated_commit_fails_the_run() {
    for (change, reason) in [(-1, "a commit was lost"), (1, "a commit was repeated")] {
        let server = server();
        let generator = start(&server.url(), ENDLESS);
        let_commits_pass(&server, 10);
        eval(&server, &format!("for key in {LEDGERS} do kv.add(key, {change}) end"));
        let message = complaint(interrupt(generator));
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn a_rival_that_finds_no_free_connection_is_skipped_rather_than_queued() {
    let server = server();
    let relay = Relay::to(&server);
    let flags = "--workload interest --size 10 --rival-puts 1000 --duration 5m --json";
    let generator = start(&relay.url, flags);
    wait_until(&server, "kv.get('bench:other') ~= nil");
    let stall = relay.sockets.lock().unwrap();
    thread::sleep(Duration::from_secs(1));
    drop(stall);
    let report = report(interrupt(generator));
    assert!(report["unsent"].as_u64().unwrap() > 0, "{report}");
    assert!(report["kinds"]["put"]["latency_us"]["max"].as_u64().unwrap() > 400_000, "{report}");
}

#[test]
fn at_a_fixed_rate_a_stall_counts_for_every_request_that_it_held_up() {
    let server = server();
    let relay = Relay::to(&server);
    let generator = start(&relay.url, &format!("{ENDLESS} --rate 100"));
    let_commits_pass(&server, 2);
    let stall = relay.sockets.lock().unwrap();
    thread::sleep(Duration::from_secs(1));
    drop(stall);
    let_commits_pass(&server, 100);
    let report = report(interrupt(generator));
    // Only two requests were in flight, but half of a hundred waited for half a second or more.
    assert!(report["latency_us"]["p90"].as_u64().unwrap() > 400_000, "{report}");
}
