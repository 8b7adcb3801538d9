//! A server with a module of slow procedures, and ways to watch it.

use std::time::{Duration, Instant};

use serde_json::Value;
use tinedb::{Config, Server};
use tinedb_client::{Client, Ops, TuningSetting};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;

const WORK: &str = r#"
local work = {}

function work.block()
  kv.put("blocked", true)
  txn.sleep(50000)
end

function work.mark() return 1 end

-- Its hundred marks show in the list of running transactions that this future has a worker.
function work.occupy()
  txn.map(work.mark, table.create(100, 0))
  txn.sleep(50000)
end

function work.fan_out(count)
  txn.map(work.occupy, table.create(count, 0))
end

function work.step(key)
  local count = kv.get(key) or 0
  txn.sleep(1)
  kv.put(key, count + 1)
  return 1
end

function work.count(keys)
  txn.map(work.step, keys)
end

return work
"#;

pub struct Fixture {
    server: Server,
    pub client: Client,
}

impl Fixture {
    pub async fn start(workers: usize) -> Self {
        let mut config = Config::default();
        (config.workers, config.enable_sleep) = (workers, true);
        let server = Server::spawn(config).unwrap();
        let client = Client::connect(server.url()).await.unwrap();
        client.put_module("work", WORK).await.unwrap();
        Self { server, client }
    }

    pub async fn fix(&self, top_level: usize, futures_per_txn: usize) {
        self.client.set_tuning(TuningSetting::Fixed { top_level, futures_per_txn }).await.unwrap();
    }

    pub fn send(&self, ops: Ops) -> JoinHandle<tinedb_client::Result<()>> {
        let client = self.client.clone();
        tokio::spawn(async move { client.run(ops).await.map(drop) })
    }

    /// The status, the head and the body.
    pub async fn http(&self, method: &str, path: &str, body: &str) -> (u16, String, String) {
        let mut stream = TcpStream::connect(self.server.address()).await.unwrap();
        let head = format!("{method} {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close");
        let request = format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), head.into(), body.into())
    }

    pub async fn json(&self, method: &str, path: &str, body: &str) -> (u16, Value) {
        let (status, _, body) = self.http(method, path, body).await;
        (status, serde_json::from_str(&body).unwrap_or_default())
    }

    pub async fn listed(&self) -> Vec<Value> {
        self.json("GET", "/v1/running", "").await.1["transactions"].as_array().unwrap().clone()
    }

    /// How many long transactions are running, and how many are queued.
    pub async fn counts(&self) -> (usize, usize) {
        let listed = self.listed().await;
        let running = listed.iter().filter(|txn| txn["state"] == "running").count();
        (running, listed.len() - running)
    }

    pub async fn cancel(&self, txn: &Value) -> u16 {
        self.http("POST", &format!("/v1/running/{}/cancel", txn["id"]), "").await.0
    }
}

/// Waits for a state that no request can block on.
pub async fn reaches<T: PartialEq + std::fmt::Debug>(expected: T, read: impl AsyncFn() -> T) {
    let deadline = Instant::now() + Duration::from_secs(40);
    loop {
        let found = read().await;
        if found == expected {
            return;
        }
        assert!(Instant::now() < deadline, "{found:?} never became {expected:?}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// Like `reaches`, and then it must stay so for some readings. A slow machine cannot fail this.
pub async fn holds<T: PartialEq + std::fmt::Debug + Clone>(expected: T, read: impl AsyncFn() -> T) {
    reaches(expected.clone(), &read).await;
    for _ in 0..20 {
        tokio::time::sleep(Duration::from_millis(5)).await;
        assert_eq!(read().await, expected);
    }
}
