//! Three processes of tinedb or of etcd on loopback, each with its defaults.

use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tinedb_client::{Client, Config};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::etcd;

/// What each key holds.
const VALUE: &str = "a value of thirty-two characters";
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Tinedb,
    Etcd,
}

/// Dropping it kills the processes.
pub struct Nodes {
    system: System,
    commands: Vec<Command>,
    children: Vec<Child>,
    pub addresses: [SocketAddr; 3],
    _folder: TempDir,
}

/// Clones share a socket.
#[derive(Clone)]
pub enum Connection {
    Tinedb(Client),
    Etcd(etcd::Connection),
}

impl Connection {
    pub async fn open(system: System, address: SocketAddr) -> Result<Self> {
        Ok(match system {
            System::Tinedb => {
                Self::Tinedb(Client::connect_with(address.to_string(), Config::new()).await?)
            }
            System::Etcd => Self::Etcd(etcd::Connection::open(address).await?),
        })
    }

    pub async fn put(&self, key: &str) -> Result<()> {
        match self {
            Self::Tinedb(client) => Ok(client.put(key, VALUE).await?),
            Self::Etcd(connection) => connection.put(key, VALUE).await,
        }
    }

    pub async fn get(&self, key: &str) -> Result<()> {
        let is_there = match self {
            Self::Tinedb(client) => client.get::<String>(key).await?.as_deref() == Some(VALUE),
            Self::Etcd(connection) => connection.holds(key, VALUE).await?,
        };
        ensure!(is_there, "{key} does not hold what was written");
        Ok(())
    }

    pub fn tinedb(&self) -> Result<&Client> {
        let Self::Tinedb(client) = self else { anyhow::bail!("only tinedb can do that") };
        Ok(client)
    }
}

impl Nodes {
    pub async fn start(system: System, program: &Path) -> Result<Self> {
        let folder = TempDir::new()?;
        let listeners: Vec<_> =
            (0..6).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
        let free: Vec<_> =
            listeners.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?;
        drop(listeners);
        let (addresses, peers) = ([free[0], free[1], free[2]], &free[3..]);
        let scheme = if system == System::Etcd { "http://" } else { "" };
        let founders =
            peers.iter().enumerate().map(|(node, peer)| format!("n{node}={scheme}{peer}"));
        let (founders, secret) =
            (founders.collect::<Vec<_>>().join(","), folder.path().join("secret"));
        std::fs::write(&secret, format!("{:032x}", fastrand::u128(..)))?;

        let command = |node: usize| {
            let (address, peer) = (addresses[node], peers[node]);
            let flags = match system {
                System::Tinedb => format!(
                    "serve --node n{node} --listen {address} --peer-listen {peer} --cluster {founders}"
                ),
                System::Etcd => format!(
                    "--name n{node} --listen-client-urls http://{address} --advertise-client-urls \
                     http://{address} --listen-peer-urls http://{peer} --initial-advertise-peer-urls \
                     http://{peer} --initial-cluster {founders}"
                ),
            };
            let mut command = Command::new(program);
            command.args(flags.split(' ')).env("TINEDB_CLUSTER_SECRET_FILE", &secret);
            command.arg("--data-dir").arg(folder.path().join(node.to_string()));
            command.stdout(Stdio::null()).stderr(Stdio::null());
            command
        };
        let commands = (0..3).map(command).collect();
        let mut nodes = Self { system, commands, children: Vec::new(), addresses, _folder: folder };
        for command in &mut nodes.commands {
            nodes
                .children
                .push(command.spawn().with_context(|| format!("cannot run {program:?}"))?);
        }
        for node in 0..3 {
            nodes.await_write(node).await?;
        }
        Ok(nodes)
    }

    pub async fn connect(&self, node: usize) -> Result<Connection> {
        Connection::open(self.system, self.addresses[node]).await
    }

    /// Starts a write at `node` every 20 ms until one succeeds, so that none's time-out sets the pace.
    pub async fn await_write(&self, node: usize) -> Result<()> {
        let (system, address) = (self.system, self.addresses[node]);
        let mut writes = tokio::task::JoinSet::new();
        let first_success = async {
            loop {
                writes.spawn(
                    async move { Connection::open(system, address).await?.put("probe").await },
                );
                let next = tokio::time::Instant::now() + Duration::from_millis(20);
                while let Ok(Some(ended)) = tokio::time::timeout_at(next, writes.join_next()).await
                {
                    if matches!(ended, Ok(Ok(()))) {
                        return;
                    }
                }
                tokio::time::sleep_until(next).await;
            }
        };
        timeout(PATIENCE, first_success).await.context("the cluster takes no writes")
    }

    pub async fn leader(&self) -> Result<usize> {
        let sample = match self.system {
            System::Tinedb => "tinedb_cluster_role{role=\"leader\"} 1",
            System::Etcd => "etcd_server_is_leader 1",
        };
        let started = Instant::now();
        while started.elapsed() < PATIENCE {
            for (node, address) in self.addresses.iter().enumerate() {
                let (mut socket, mut page) = (TcpStream::connect(address).await?, String::new());
                let request = format!("GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n");
                socket.write_all(request.as_bytes()).await?;
                socket.read_to_string(&mut page).await?;
                if page.lines().any(|line| line == sample) {
                    return Ok(node);
                }
            }
            sleep(Duration::from_millis(50)).await;
        }
        anyhow::bail!("no node leads")
    }

    /// Kills the leader, and gives how long it takes until a write succeeds. Then it starts it again.
    pub async fn fail_over(&mut self) -> Result<Duration> {
        let leader = self.leader().await?;
        self.children[leader].kill()?;
        let killed = Instant::now();
        self.children[leader].wait()?;
        self.await_write((leader + 1) % 3).await?;
        let outage = killed.elapsed();
        self.children[leader] = self.commands[leader].spawn()?;
        self.await_write(leader).await?;
        // The next kill falls anywhere between two heartbeats.
        sleep(Duration::from_millis(fastrand::u64(500..1000))).await;
        Ok(outage)
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        for child in &mut self.children {
            _ = child.kill();
            _ = child.wait();
        }
    }
}
