//! What the server tells a node.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio_rustls::TlsAcceptor;

/// The settings of one node.
#[derive(Clone)]
pub struct Settings {
    /// Its name, which no other member has.
    pub name: String,
    /// Where it listens for peers.
    pub listen: String,
    /// Where peers reach it, if that is not `listen`.
    pub address: Option<String>,
    /// What all members know, and nobody else.
    pub secret: Vec<u8>,
    /// What to do with a folder that belongs to no cluster.
    pub start: Start,
    /// Its data folder.
    pub data_dir: PathBuf,
    /// How long a leader counts as alive after its last message. Other times are multiples of it.
    pub election_timeout: Duration,
    /// A snapshot is written once the log is this large, and as large as the last snapshot.
    pub checkpoint_after_bytes: u64,
    /// The largest request or reply that is forwarded.
    pub max_forwarded_bytes: usize,
    /// Gives the server's current certificate, if it speaks TLS.
    pub tls: Option<Arc<dyn Fn() -> TlsAcceptor + Send + Sync>>,
}

/// How a new node finds its cluster.
#[derive(Clone, Debug)]
pub enum Start {
    /// It founds one with these nodes, by name and address. It is one of them.
    Found(Vec<(String, String)>),
    /// It asks the member at this address.
    Join(String),
    /// Its folder must belong to one already.
    Resume,
}
