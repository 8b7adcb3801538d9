//! The real binary, since memory is counted for a whole process.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http::{Connection, PATIENCE};
use crate::session::{Session, Transport};

pub const MIB: usize = 1 << 20;

pub fn tinedb(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
    command.env_clear().args(arguments);
    command
}

/// What a command that must fail says.
#[track_caller]
pub fn complaint(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

/// What a command that must succeed prints.
#[track_caller]
pub fn printed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes a file, and gives its path.
    pub fn file(&self, name: &str, text: &str) -> String {
        let path = self.0.path().join(name);
        fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    }
}

pub struct Process {
    child: Child,
    pub url: String,
    pub address: SocketAddr,
    log: String,
    _folder: Folder,
}

impl Process {
    /// `flags` are split at spaces.
    pub fn start(flags: &str) -> Self {
        let folder = Folder::new();
        let log = folder.file("log", "");
        let child = tinedb(&["serve", "--listen", "127.0.0.1:0", "--workers", "2"])
            .args(flags.split_whitespace())
            .env("TINEDB_LOG", "trace")
            .stderr(File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let address = ([127, 0, 0, 1], 0).into();
        let mut process = Self { child, url: String::new(), address, log, _folder: folder };
        within(2 * PATIENCE, "the server listens", || {
            assert_eq!(process.child.try_wait().unwrap(), None, "{}", process.log());
            let log = process.log();
            let url = log.split_once("listening on ").and_then(|(_, rest)| rest.split_once(' '));
            url.map(|(url, _)| process.url = url.into()).is_some()
        });
        process.address = process.url.split_once("://").unwrap().1.parse().unwrap();
        process
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Sends SIGHUP, and waits until the log has `words` once more.
    #[track_caller]
    pub fn hang_up(&self, words: &str) {
        let before = self.log().matches(words).count();
        let pid = rustix::process::Pid::from_child(&self.child);
        rustix::process::kill_process(pid, rustix::process::Signal::HUP).unwrap();
        eventually(words, || self.log().matches(words).count() > before);
    }

    pub fn connect(&self) -> Connection {
        Connection::open(self.address)
    }

    pub fn session(&self, transport: Transport) -> Session {
        Session::open(self.connect(), transport, None)
    }

    pub fn metric(&self, name: &str) -> usize {
        let text = self.connect().send("GET /metrics", &[], "").receive().body;
        let prefix = format!("tinedb_{name} ");
        text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    /// Asserts that the kernel never saw the process hold more, where it keeps such a record.
    #[track_caller]
    pub fn assert_peak_below(&self, bytes: usize) {
        if cfg!(target_os = "linux") {
            let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
            let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
            let peak_kib: usize = peak.trim_end_matches("kB").trim().parse().unwrap();
            assert!(peak_kib << 10 < bytes, "the peak was {} MiB", peak_kib >> 10);
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) {
    within(PATIENCE / 2, what, holds);
}

#[track_caller]
fn within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < limit, "it never came to pass that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn get(key: &str) -> Value {
    json!({"op": "get", "key": key})
}

pub fn put(key: &str, value: impl Into<Value>) -> Value {
    json!({"op": "put", "key": key, "value": value.into()})
}

pub fn delete(key: &str) -> Value {
    json!({"op": "delete", "key": key})
}

pub fn fork(id: &str, ops: Value) -> Value {
    json!({"op": "fork", "id": id, "ops": ops})
}

/// Runs `body` as the `main` of a module `M`, whose other functions are `functions`.
pub fn eval_with(functions: &str, body: &str) -> Value {
    let source = format!("local M = {{}} {functions} function M.main() {body} end return M");
    json!({"op": "eval", "source": source})
}

pub fn eval(body: &str) -> Value {
    eval_with("", body)
}

/// A JSON string of about so many bytes.
pub fn text(bytes: usize) -> String {
    format!("\"{}\"", "x".repeat(bytes))
}
