//! What an operator can set.

use std::io;
use std::net::SocketAddr;
use std::num::NonZero;

use tinedb_proto::Limits;

const MAX_WORKERS: usize = 4096;

/// The settings of a server. Start from [`Config::default`] and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How many threads run long transactions and futures. Defaults to the cores available.
    pub workers: usize,
    /// Whether procedures may call `txn.sleep`.
    pub enable_sleep: bool,
    /// Whether a transaction whose reads went stale may still commit, ordered before the writes
    /// that overtook it.
    pub backdate_commits: bool,
    /// Whether the server may listen on an address other than loopback, where anyone who
    /// reaches the port can read and write everything.
    pub allow_anonymous: bool,
    /// The most transactions that may be open at once.
    pub max_open_txns: usize,
    /// The most long transactions that may wait for a worker.
    pub max_queued_txns: usize,
    /// The bounds on each request and transaction.
    pub limits: Limits,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: std::thread::available_parallelism().map_or(1, NonZero::get),
            enable_sleep: false,
            backdate_commits: tinedb_stm::Config::DEFAULT_BACKDATING,
            allow_anonymous: false,
            max_open_txns: 10_000,
            max_queued_txns: 1024,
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
        if !address.ip().to_canonical().is_loopback() && !self.allow_anonymous {
            return refuse(format!(
                "{address} is not a loopback address, so anyone who reaches it could read and \
                 write everything; listen on 127.0.0.1, or accept that with --allow-anonymous"
            ));
        }
        Ok(())
    }
}
