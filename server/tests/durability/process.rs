//! The real binary on a data folder.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use crate::folder::Folder;
use crate::http::{Connection, Response};

/// Dropping it is `kill -9`.
pub struct Process {
    pub child: Child,
    pub address: SocketAddr,
}

impl Process {
    pub fn start(folder: &Folder, arguments: &[&str]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tinedb"));
        command.env_clear().args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]);
        let mut child =
            command.arg(folder.path()).args(arguments).stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines().map_while(Result::ok);
        let mut seen = Vec::new();
        let address = log.find_map(|line| {
            seen.push(line.clone());
            line.split(' ').find_map(|word| word.strip_prefix("http://")?.parse().ok())
        });
        std::thread::spawn(|| log.for_each(drop));
        Self { child, address: address.unwrap_or_else(|| panic!("it did not start: {seen:#?}")) }
    }

    pub fn request(&self, line: &str, body: impl AsRef<[u8]>) -> Response {
        Connection::open(self.address).send(line, &[], body).receive()
    }

    pub fn txn(&self, ops: Value) -> Response {
        self.request("POST /v1/txn", json!({"ops": ops}).to_string())
    }

    pub fn metric(&self, name: &str) -> u64 {
        let (text, prefix) = (self.request("GET /metrics", "").body, format!("tinedb_{name} "));
        text.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}
