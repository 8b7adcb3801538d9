//! A server of its own for each test, and shorthand for its requests.

use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tinedb::{Config, Server};
use tinedb_client::Client;

use crate::http::{Connection, PATIENCE, Response};

pub struct Db(pub Server);

impl Db {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(change: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::default();
        (config.workers, config.enable_sleep) = (2, true);
        change(&mut config);
        Self(Server::spawn(config).unwrap())
    }

    pub fn connect(&self) -> Connection {
        Connection::open(self.0.address())
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.0.url()).await.unwrap()
    }

    pub fn request(&self, line: &str, body: impl AsRef<[u8]>) -> Response {
        self.connect().send(line, &[], body).receive()
    }

    pub fn keyed(&self, key: &str, line: &str, body: impl AsRef<[u8]>) -> Response {
        self.connect().send(line, &[&format!("Idempotency-Key: {key}")], body).receive()
    }

    pub fn txn(&self, ops: Value) -> Response {
        self.txn_with(json!({"ops": ops}))
    }

    pub fn txn_with(&self, body: Value) -> Response {
        self.request("POST /v1/txn", body.to_string())
    }

    /// Sends a transaction and does not wait for it.
    pub fn start(&self, body: Value) -> Connection {
        let mut connection = self.connect();
        connection.send("POST /v1/txn", &[], body.to_string());
        connection
    }

    /// Starts a transaction that writes `held` and then sleeps until its connection is dropped.
    pub fn hold_worker(&self) -> Connection {
        let long = || self.metric("running_transactions") + self.metric("queued_transactions");
        let before = long();
        let connection = self.start(json!({"ops": [put("held", 1), eval("txn.sleep(600000)")]}));
        eventually("the transaction is long", || long() > before);
        connection
    }

    pub fn put(&self, key: &str, value: impl Into<Value>) {
        self.request(&format!("PUT /v1/kv/{key}"), value.into().to_string()).done();
    }

    /// Null if the key is absent.
    pub fn get(&self, key: &str) -> Value {
        let response = self.request(&format!("GET /v1/kv/{key}"), "");
        if response.status == 404 { Value::Null } else { response.ok() }
    }

    /// Every key with its value, as one object.
    pub fn contents(&self) -> Value {
        let page = self.request("GET /v1/kv", "").ok();
        let items = page["items"].as_array().unwrap().iter();
        items.map(|item| (item["key"].as_str().unwrap(), item["value"].clone())).collect()
    }

    pub fn load(&self, name: &str, source: &str) {
        self.request(&format!("PUT /v1/modules/{name}"), source).ok();
    }

    pub fn begin(&self) -> Open<'_> {
        self.begin_with("")
    }

    pub fn begin_with(&self, options: &str) -> Open<'_> {
        let id = self.request("POST /v1/txn/begin", options).ok()["id"].take();
        Open { db: self, id: id.as_str().unwrap().into() }
    }

    /// The sample `tinedb_{series}`.
    pub fn metric(&self, series: &str) -> u64 {
        let text = self.request("GET /metrics", "").body;
        let prefix = format!("tinedb_{series} ");
        let sample = text.lines().find_map(|line| line.strip_prefix(&prefix));
        sample.unwrap_or_else(|| panic!("no {series} in {text}")).parse().unwrap()
    }

    #[track_caller]
    pub fn await_metric(&self, series: &str, expected: u64) {
        eventually(&format!("{series} is {expected}"), || self.metric(series) == expected);
    }
}

pub struct Open<'a> {
    db: &'a Db,
    pub id: String,
}

impl Open<'_> {
    pub fn line(&self, step: &str) -> String {
        format!("POST /v1/txn/{}/{step}", self.id)
    }

    pub fn ops(&self, ops: Value) -> Response {
        self.db.request(&self.line("ops"), json!({"ops": ops}).to_string())
    }

    pub fn commit(&self) -> Response {
        self.db.request(&self.line("commit"), "")
    }

    pub fn rollback(&self) -> Response {
        self.db.request(&self.line("rollback"), "")
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE / 2, "it never came to pass that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `work` on `count` threads that start together.
pub fn race<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (start, work) = (&std::sync::Barrier::new(count), &work);
    std::thread::scope(|scope| {
        let run = |index| {
            scope.spawn(move || {
                start.wait();
                work(index)
            })
        };
        let threads: Vec<_> = (0..count).map(run).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn get(key: &str) -> Value {
    json!({"op": "get", "key": key})
}

pub fn put(key: &str, value: impl Into<Value>) -> Value {
    json!({"op": "put", "key": key, "value": value.into()})
}

pub fn add(key: &str, by: i64) -> Value {
    json!({"op": "add", "key": key, "by": by})
}

/// A check that fails.
pub fn fail() -> Value {
    json!({"op": "check", "key": "never written", "exists": true})
}

pub fn fork(id: &str, ops: Value) -> Value {
    json!({"op": "fork", "id": id, "ops": ops})
}

pub fn join(id: &str) -> Value {
    json!({"op": "join", "id": id})
}

pub fn attempt(ops: Value) -> Value {
    json!({"op": "try", "ops": ops})
}

pub fn call(function: &str, args: Value) -> Value {
    json!({"op": "call", "function": function, "args": args})
}

/// Runs `body` as a module's `main`.
pub fn eval(body: &str) -> Value {
    json!({"op": "eval", "source": format!("return {{ main = function() {body} end }}")})
}
