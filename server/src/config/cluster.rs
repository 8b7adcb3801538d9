//! What makes a server a node of a cluster.

use std::collections::HashSet;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tinedb_cluster::{Settings, Start};

use super::{Config, Fsync};

const LONGEST_NAME: usize = 64;
const LONGEST_ADDRESS: usize = 300;
const SHORTEST_GOOD_SECRET: usize = 16;
const ELECTION_TIMEOUTS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(50)..=Duration::from_secs(60);

/// The settings of one node. It also needs a [`data_dir`](Config::data_dir).
#[derive(Clone)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// This node's name, which no other member has.
    pub node: String,
    /// The address on which it listens for its peers.
    pub peer_listen: String,
    /// Where its peers reach it, if that is not `peer_listen`.
    pub peer_address: Option<String>,
    /// The name and the peer address of each founder, this node among them.
    pub founders: Vec<(String, String)>,
    /// The peer address of a member to join, in place of `founders`. Both are ignored once the
    /// folder belongs to a cluster.
    pub join: Option<String>,
    /// How long a silent leader counts as alive. It should be the same on every node.
    pub election_timeout: Duration,
    secret: Vec<u8>,
}

impl ClusterConfig {
    /// The default of [`election_timeout`](Self::election_timeout).
    pub const DEFAULT_ELECTION_TIMEOUT: Duration = Duration::from_millis(500);

    /// A node that shares `secret` with its peers, and neither founds nor joins a cluster yet.
    pub fn new(
        node: impl Into<String>,
        peer_listen: impl Into<String>,
        secret: impl Into<Vec<u8>>,
    ) -> Self {
        Self {
            node: node.into(),
            peer_listen: peer_listen.into(),
            peer_address: None,
            founders: Vec::new(),
            join: None,
            election_timeout: Self::DEFAULT_ELECTION_TIMEOUT,
            secret: secret.into(),
        }
    }

    pub(super) fn check(&self, config: &Config) -> Result<(), String> {
        let Self { node, founders, .. } = self;
        let (names, addresses): (Vec<_>, Vec<_>) = founders.iter().map(|(a, b)| (a, b)).unzip();
        let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let is_name = |name: &str| {
            name.starts_with(|first: char| first.is_ascii_alphanumeric())
                && name.len() <= LONGEST_NAME
                && name.bytes().all(is_in_name)
        };
        let is_address = |address: &str| {
            let (host, port) = address.rsplit_once(':').unwrap_or_default();
            address.len() <= LONGEST_ADDRESS
                && !host.is_empty()
                && host.bytes().all(|byte| is_in_name(byte) || b":[]%".contains(&byte))
                && port.parse::<u16>().is_ok_and(|port| port > 0)
        };
        let mut called = addresses.iter().copied().chain(&self.peer_address).chain(&self.join);
        let own = founders.iter().find(|(name, _)| name == node).map(|(_, address)| address);
        let has_twins = |all: &[&String]| all.iter().collect::<HashSet<_>>().len() < all.len();

        Err(if config.data_dir.is_none() {
            "a node of a cluster needs --data-dir".into()
        } else if config.fsync != Fsync::Always {
            "a node of a cluster acknowledges only what is on disk, so --fsync must be always"
                .into()
        } else if self.secret.is_empty() {
            "--cluster-secret-file is empty; fill it with `openssl rand -hex 32`".into()
        } else if let Some(name) = names.iter().chain([&node]).find(|name| !is_name(name)) {
            format!(
                "a node's name has up to {LONGEST_NAME} letters, digits, dots, dashes and \
                 underscores, and begins with a letter or a digit; not {name:?}"
            )
        } else if let Some(address) = called.find(|address| !is_address(address)) {
            format!("a peer's address is HOST:PORT, not {address:?}")
        } else if !founders.is_empty() && self.join.is_some() {
            "give --cluster or --join, not both".into()
        } else if has_twins(&names) || has_twins(&addresses) {
            "--cluster gives a name or an address twice".into()
        } else if !founders.is_empty() && own.is_none() {
            format!("--cluster must name this node, {node}, too; a later node uses --join")
        } else if own.zip(self.peer_address.as_ref()).is_some_and(|(one, other)| one != other) {
            format!("--cluster gives {node} another address than --peer-address does")
        } else if !ELECTION_TIMEOUTS.contains(&self.election_timeout) {
            "--election-timeout must be from 50ms to 1m".into()
        } else {
            return Ok(());
        })
    }

    pub(crate) fn settings(&self, config: &Config, data_dir: &Path) -> Settings {
        if self.secret.len() < SHORTEST_GOOD_SECRET {
            tracing::warn!(
                "the cluster's secret is short enough to guess; use `openssl rand -hex 32`"
            );
        }
        let start = match &self.join {
            Some(address) => Start::Join(address.clone()),
            None if self.founders.is_empty() => Start::Resume,
            None => Start::Found(self.founders.clone()),
        };
        // The limits are on JSON, of which the wire's encoding can be a few times the size.
        let largest = config.limits.request_bytes.max(config.limits.reply_bytes);
        Settings {
            name: self.node.clone(),
            listen: self.peer_listen.clone(),
            address: self.peer_address.clone(),
            secret: self.secret.clone(),
            start,
            data_dir: data_dir.into(),
            election_timeout: self.election_timeout,
            checkpoint_after_bytes: config.checkpoint_after_bytes as u64,
            max_forwarded_bytes: largest.saturating_mul(4).saturating_add(16 << 20),
            tls: config.tls.clone().map(|tls| Arc::new(move || tls.acceptor()) as _),
        }
    }
}

impl fmt::Debug for ClusterConfig {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("ClusterConfig").field("node", &self.node).finish_non_exhaustive()
    }
}
