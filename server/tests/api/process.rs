//! The real binary: its flags, its log and its signals.

use std::io::{BufRead, BufReader, Lines};
use std::net::SocketAddr;
use std::process::{Child, ChildStderr, Command, Stdio};

use serde_json::json;
use tinedb_proto::{Limit, Reply};

use crate::fixture::{add, eval, eventually, put};
use crate::http::Connection;
use crate::wire::{Wire, txn};

fn serve(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
    command.env_clear().env("TINEDB_LISTEN", "127.0.0.1:0").arg("serve").args(arguments);
    command
}

struct Process {
    child: Child,
    address: SocketAddr,
    log: Lines<BufReader<ChildStderr>>,
}

impl Process {
    fn start(command: &mut Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
        assert!(log.next().unwrap().unwrap().contains("in memory only"));
        let listening = log.next().unwrap().unwrap();
        let address = listening.split(' ').find_map(|word| word.strip_prefix("http://")).unwrap();
        Self { child, address: address.parse().unwrap(), log }
    }

    fn connect(&self) -> Connection {
        Connection::open(self.address)
    }

    fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
fn a_signal_drains_the_server_and_it_exits_with_zero() {
    for signal in ["TERM", "INT"] {
        let mut server = Process::start(&mut serve(&["--enable-sleep", "--workers", "2"]));
        let (_idle, _idle_wire) = (server.connect(), Wire::upgrade(server.connect()));
        server.connect().send("POST /v1/txn/begin", &[], "").receive().ok();

        let slow = |key| json!([add(key, 1), eval("txn.sleep(400)")]);
        let (mut http, mut wire) = (server.connect(), Wire::upgrade(server.connect()));
        http.send("POST /v1/txn", &[], json!({"ops": slow("a")}).to_string());
        wire.send(1, txn(slow("b")));
        eventually("both have started", || {
            let metrics = server.connect().send("GET /metrics", &[], "").receive().body;
            let series = ["running_transactions ", "queued_transactions ", "commits_total "];
            let sample = |line: &str| {
                let rest = line.strip_prefix("tinedb_")?;
                series.iter().find_map(|name| rest.strip_prefix(name))?.parse::<u64>().ok()
            };
            metrics.lines().filter_map(sample).sum::<u64>() >= 2
        });

        server.signal(signal);
        assert_eq!(http.receive().results(), json!([1, null]));
        assert!(matches!(wire.receive(), (1, Ok(Reply::Txn(_)))));
        eventually("it exits", || server.child.try_wait().unwrap().is_some());
        assert_eq!(server.child.wait().unwrap().code(), Some(0));
    }
}

#[test]
fn flags_and_variables_set_limits() {
    let mut command = serve(&["--max-value-size", "1KiB", "--backdate-commits", "true"]);
    let server =
        Process::start(command.env("TINEDB_MAX_OPERATIONS", "2").env("TINEDB_ENABLE_SLEEP", "1"));
    let run =
        |ops| server.connect().send("POST /v1/txn", &[], json!({"ops": ops}).to_string()).receive();
    run(json!([eval("txn.sleep(1)"), put("a", "x".repeat(1000))])).ok();
    run(json!([put("a", "x".repeat(1024))])).error(413, "limit_exceeded", "1024 bytes");
    run(vec![put("a", 1); 3].into()).error(413, "limit_exceeded", "2 operations");
}

#[test]
fn every_flag_has_its_variable_and_errors_name_real_flags() {
    let help = String::from_utf8(serve(&["--help"]).output().unwrap().stdout).unwrap();
    let flags = help.lines().filter_map(|line| line.trim().strip_prefix("--")?.split(' ').next());
    let flags: Vec<_> = flags.collect();
    for flag in &flags {
        let variable = format!("TINEDB_{}=", flag.to_uppercase().replace('-', "_"));
        assert!(help.contains(&variable), "{variable}");
    }
    use Limit::*;
    for limit in [
        RequestBytes,
        ReplyBytes,
        ValueBytes,
        Ops,
        Futures,
        FutureDepth,
        ModuleBytes,
        ProcedureMemory,
    ] {
        assert!(flags.contains(&&limit.flag().unwrap()[2..]), "{limit:?}");
    }
}

#[test]
fn bad_settings_are_refused_with_the_way_out() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (arguments, words) in [
        (["--listen", "0.0.0.0:0"], "--allow-anonymous"),
        (["--listen", &taken.local_addr().unwrap().to_string()], "--listen"),
        (["--allow-host", "https://db.example"], "no scheme"),
        (["--workers", "0"], "--workers"),
        (["--txn-timeout", "30"], "30s"),
    ] {
        let output = serve(&arguments).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert!(!output.status.success() && message.contains(words), "{message}");
    }
}

#[test]
fn a_slow_call_is_logged() {
    let mut process = Process::start(&mut serve(&["--slow-call-time", "20ms", "--enable-sleep"]));
    let body = json!({"ops": [eval("txn.sleep(20)")]}).to_string();
    process.connect().send("POST /v1/txn", &[], body).receive().ok();
    let line = process.log.next().unwrap().unwrap();
    assert!(line.contains(r#"slow call request="txn" procedure="eval" duration_ms="#), "{line}");
}
