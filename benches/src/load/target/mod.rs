//! The servers that a workload can run on, behind one interface.

mod http;
mod ledger;
#[cfg(feature = "peers")]
mod postgres;
#[cfg(feature = "peers")]
mod tarantool;
mod tinedb;
#[cfg(feature = "peers")]
mod valkey;
mod wire;

use anyhow::{Result, bail, ensure};
use indicatif::ProgressBar;

use super::flags::{Flags, Transport};
use super::request::{Outcome, Request};
use super::workload::Data;

pub enum Target {
    Tinedb(tinedb::Server),
    #[cfg(feature = "peers")]
    Valkey(valkey::Server),
    #[cfg(feature = "peers")]
    Tarantool(tarantool::Server),
    #[cfg(feature = "peers")]
    Postgres(Box<postgres::Server>),
}

pub enum Connection {
    Wire(wire::Connection),
    Http(http::Connection),
    #[cfg(feature = "peers")]
    Valkey(valkey::Connection),
    #[cfg(feature = "peers")]
    Tarantool(tarantool::Connection),
    #[cfg(feature = "peers")]
    Postgres(Box<postgres::Connection>),
}

impl Target {
    pub async fn open(flags: &Flags) -> Result<Self> {
        let scheme = flags.url.split("://").next();
        let Some(peer @ ("redis" | "tarantool" | "postgres")) = scheme else {
            let is_for_peer = flags.plain_script || flags.flat;
            ensure!(!is_for_peer, "--plain-script and --flat are for peers, not for tinedb");
            return Ok(Self::Tinedb(tinedb::Server::open(flags).await?));
        };
        ensure!(
            flags.futures == 0
                && !flags.map_range
                && !flags.no_fields
                && !flags.resend_writes
                && !flags.exactly_once
                && flags.transport == Transport::Wire,
            "--futures, --map-range, --no-fields, --resend-writes, --exactly-once and --transport \
             are for tinedb, not for {peer}"
        );
        match peer {
            #[cfg(feature = "peers")]
            "redis" => Ok(Self::Valkey(valkey::Server::open(&flags.url).await?)),
            #[cfg(feature = "peers")]
            "tarantool" => Ok(Self::Tarantool(tarantool::Server::open(&flags.url).await?)),
            #[cfg(feature = "peers")]
            "postgres" => Ok(Self::Postgres(postgres::Server::open(&flags.url).await?.into())),
            _ => bail!("this build has no client for {peer}; build with `--features peers`"),
        }
    }

    /// Stores the procedures, and whatever is missing of the data.
    pub async fn load(&mut self, data: &Data, progress: &ProgressBar) -> Result<()> {
        progress.set_length(data.pieces.into());
        match self {
            Self::Tinedb(server) => server.load(data, progress).await,
            #[cfg(feature = "peers")]
            Self::Valkey(server) => server.load(data, progress).await,
            #[cfg(feature = "peers")]
            Self::Tarantool(server) => server.load(data, progress).await,
            #[cfg(feature = "peers")]
            Self::Postgres(server) => server.load(data, progress).await,
        }
    }

    pub async fn connect(&self) -> Result<Connection> {
        match self {
            Self::Tinedb(server) => server.connect().await,
            #[cfg(feature = "peers")]
            Self::Valkey(server) => Ok(Connection::Valkey(server.connect().await?)),
            #[cfg(feature = "peers")]
            Self::Tarantool(server) => Ok(Connection::Tarantool(server.connect().await?)),
            #[cfg(feature = "peers")]
            Self::Postgres(server) => Ok(Connection::Postgres(server.connect().await?.into())),
        }
    }

    /// The invariants of the data that do not hold.
    pub async fn check(&mut self, data: &Data) -> Result<Vec<String>> {
        match self {
            Self::Tinedb(server) => server.check(data).await,
            #[cfg(feature = "peers")]
            Self::Valkey(server) => server.check(data).await,
            #[cfg(feature = "peers")]
            Self::Tarantool(server) => server.check(data).await,
            #[cfg(feature = "peers")]
            Self::Postgres(server) => server.check(data).await,
        }
    }
}

impl Connection {
    /// Sends the requests together, and appends an outcome for each. An error ends the run.
    pub async fn exchange(&mut self, batch: &[Request], outcomes: &mut Vec<Outcome>) -> Result<()> {
        match self {
            Self::Wire(connection) => connection.exchange(batch, outcomes).await,
            Self::Http(connection) => connection.exchange(batch, outcomes).await,
            #[cfg(feature = "peers")]
            Self::Valkey(connection) => connection.exchange(batch, outcomes).await,
            #[cfg(feature = "peers")]
            Self::Tarantool(connection) => connection.exchange(batch, outcomes).await,
            #[cfg(feature = "peers")]
            Self::Postgres(connection) => connection.exchange(batch, outcomes).await,
        }
    }

    /// Says where the connection's commits were lost or repeated, if it kept count.
    pub async fn close(self) -> Result<Vec<String>> {
        if let Self::Wire(connection) = self { connection.close().await } else { Ok(Vec::new()) }
    }
}
