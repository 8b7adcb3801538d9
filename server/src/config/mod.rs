//! What an operator can set.

pub(crate) mod access;
mod clock;
mod cluster;
mod fsync;
pub(crate) mod machine;
mod tls;
pub mod units;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use tinedb_proto::Limits;

pub use access::Tokens;
pub use clock::Clock;
pub use cluster::ClusterConfig;
pub use fsync::Fsync;
pub use tls::Tls;

const MAX_WORKERS: usize = 4096;

/// The settings of a server. Start from [`Config::default`] and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How many threads run long transactions and futures. Defaults to the cores available.
    pub workers: usize,
    /// The folder that keeps the data across restarts. With none, it is kept in memory only.
    pub data_dir: Option<PathBuf>,
    /// When the log in [`data_dir`](Self::data_dir) is forced to disk.
    pub fsync: Fsync,
    /// A checkpoint is written once the log is this large, and as large as the last checkpoint.
    pub checkpoint_after_bytes: usize,
    /// A request that takes this long is logged, and listed by `GET /v1/calls`.
    pub slow_call_time: Duration,
    /// Makes the server a node of a cluster. With `None` it is a single server.
    pub cluster: Option<ClusterConfig>,
    /// Whether procedures may call `txn.sleep`.
    pub enable_sleep: bool,
    /// Whether a transaction whose reads went stale may still commit, ordered before the writes
    /// that overtook it.
    pub backdate_commits: bool,
    /// Whether the server may listen on an address other than loopback without `tokens`, so that
    /// anyone who reaches the port can read and write everything.
    pub allow_anonymous: bool,
    /// The names by which the server may be reached besides `localhost`, as behind a proxy. Each has
    /// the port that browsers use with it, unless that is 80 or 443.
    pub allowed_hosts: Vec<String>,
    /// The bearer tokens of which a request needs one. With `None` it needs none.
    pub tokens: Option<Tokens>,
    /// The certificate with which to speak TLS, and nothing else.
    pub tls: Option<Tls>,
    /// The size of the process's heap at which writes are refused. It has an effect only if
    /// [`Allocator`](crate::Allocator) is the global allocator. Defaults to 4 GiB, or less to fit
    /// the memory of the machine and of the process's cgroup.
    pub max_memory_bytes: usize,
    /// The most connections that may be open at once.
    pub max_connections: usize,
    /// How long a client may stall in sending a request or in taking a reply.
    pub client_timeout: Duration,
    /// How long an import or an export may take, in place of the limit on a transaction's time.
    pub bulk_timeout: Duration,
    /// The most watches that may be open at once.
    pub max_watchers: usize,
    /// How much of the latest changes is kept for watches that lag or resume. At most a quarter of
    /// [`max_memory_bytes`](Self::max_memory_bytes) is used.
    pub watch_history_bytes: usize,
    /// The most transactions that may wait for a change at once.
    pub max_waiters: usize,
    /// The most live procedures that may be open at once.
    pub max_live_procedures: usize,
    /// The most transactions that may be open at once.
    pub max_open_txns: usize,
    /// The most long transactions that may wait for a worker.
    pub max_queued_txns: usize,
    /// The time that deadlines and `txn.now()` go by. Only tests need another than the system's.
    pub clock: Clock,
    /// The bounds on each request and transaction.
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().map_or(1, NonZero::get),
            data_dir: None,
            fsync: Fsync::default(),
            checkpoint_after_bytes: 64 << 20,
            slow_call_time: Duration::from_secs(1),
            cluster: None,
            enable_sleep: false,
            backdate_commits: tinedb_stm::Config::DEFAULT_BACKDATING,
            allow_anonymous: false,
            allowed_hosts: Vec::new(),
            tokens: None,
            tls: None,
            max_memory_bytes: machine::default_limit_bytes(),
            max_connections: 10_000,
            client_timeout: Duration::from_secs(30),
            bulk_timeout: Duration::from_secs(24 * 60 * 60),
            max_watchers: 10_000,
            watch_history_bytes: 64 << 20,
            max_waiters: 100_000,
            max_live_procedures: 1024,
            max_open_txns: 10_000,
            max_queued_txns: 1024,
            clock: Clock::default(),
            limits: Limits::default(),
        }
    }
}

impl Config {
    /// Refuses settings that cannot work, or that would open `address` to others by accident.
    pub(crate) fn check(&self, address: SocketAddr) -> io::Result<()> {
        let refuse = |message: String| Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        if !(1..=MAX_WORKERS).contains(&self.workers) {
            return refuse(format!("--workers must be from 1 to {MAX_WORKERS}"));
        }
        if let Some(Err(message)) = self.cluster.as_ref().map(|cluster| cluster.check(self)) {
            return refuse(message);
        }
        let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte);
        let is_name = |name: &&String| !name.is_empty() && name.bytes().all(is_in_name);
        if let Some(name) = self.allowed_hosts.iter().find(|name| !is_name(name)) {
            return refuse(format!(
                "--allow-host takes a name in ASCII and perhaps a port, such as db.example:8443, \
                 with no scheme, path or wildcard; not {name:?}"
            ));
        }
        if !is_loopback(address.ip()) && self.tokens.is_none() && !self.allow_anonymous {
            return refuse(format!(
                "{address} is not a loopback address, so anyone who reaches it could read and \
                 write everything; listen on 127.0.0.1, require tokens with --token-file, or \
                 accept that with --allow-anonymous"
            ));
        }
        Ok(())
    }
}

/// Unlike the standard library's test, this counts 127.0.0.1 in its IPv6 spelling.
pub(crate) fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_address_needs_tokens_or_consent() {
        for address in ["0.0.0.0:7070", "[::]:7070", "192.0.2.1:7070"] {
            let address = address.parse().unwrap();
            let message = Config::default().check(address).unwrap_err().to_string();
            assert!(message.contains("--token-file") && message.contains("--allow-anonymous"));
            Config { allow_anonymous: true, ..Config::default() }.check(address).unwrap();
            Config { tokens: "a".parse().ok(), ..Config::default() }.check(address).unwrap();
        }
    }
}
