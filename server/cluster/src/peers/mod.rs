//! Connections between nodes.
//!
//! A [`Link`] makes calls to one peer over one connection, which it opens when there is a need. The
//! `listener` answers them. Heartbeats, entries, snapshots and forwarded requests each have links of
//! their own, so that a large message never delays a heartbeat.

mod calls;
mod frames;
mod handshake;
mod link;
pub(crate) mod listener;
mod network;
mod tls;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::Settings;
use crate::types::{MESSAGE_BYTES, NodeId, Peer};
pub(crate) use calls::{Call, Introduction, Joined};
pub(crate) use handshake::{Lane, Target};
pub(crate) use link::Link;
pub use link::{CallError, Forwarded};
pub use listener::{Handler, HungUp};
pub(crate) use network::Network;

/// Who this node is, and how it proves that.
pub(crate) struct Credentials {
    pub id: NodeId,
    pub name: String,
    /// Set once the folder belongs to a cluster.
    pub cluster: OnceLock<u64>,
    key: [u8; 32],
    tls: Option<(Arc<dyn Fn() -> TlsAcceptor + Send + Sync>, TlsConnector)>,
    election_timeout: Duration,
    max_forwarded_bytes: usize,
}

impl Credentials {
    pub fn new(id: NodeId, settings: &Settings) -> io::Result<Self> {
        let tls = settings.tls.clone().map(|acceptor| tls::connector().map(|it| (acceptor, it)));
        Ok(Self {
            id,
            name: settings.name.clone(),
            cluster: OnceLock::new(),
            key: blake3::derive_key("tinedb peer protocol 1", &settings.secret),
            tls: tls.transpose()?,
            election_timeout: settings.election_timeout,
            max_forwarded_bytes: settings.max_forwarded_bytes.min(u32::MAX as usize),
        })
    }

    fn limits(&self, lane: Lane) -> frames::Limits {
        // A leader that hears nothing closes its connections, so that its followers elect another.
        // Closing one that forwards makes outcomes unknown, so that takes longer.
        let (bytes, timeouts) = match lane {
            Lane::Forward => (self.max_forwarded_bytes, 10),
            Lane::Raft | Lane::Founding => (MESSAGE_BYTES, 4),
        };
        frames::Limits { bytes, silence: timeouts * self.election_timeout }
    }
}

/// What a link to a member carries.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Traffic {
    Control,
    Entries,
    Requests,
}

/// The links to the other members.
pub(crate) struct Peers {
    pub credentials: Arc<Credentials>,
    links: Mutex<HashMap<(NodeId, Traffic), Link>>,
}

impl Peers {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials: Arc::new(credentials), links: Mutex::default() }
    }

    /// A new link runs on the caller's runtime.
    pub fn link(&self, id: NodeId, traffic: Traffic, peer: impl FnOnce() -> Peer) -> Link {
        let lane = if traffic == Traffic::Requests { Lane::Forward } else { Lane::Raft };
        let open = || Link::new(&self.credentials, lane, Target::member(id, peer()));
        self.links.lock().entry((id, traffic)).or_insert_with(open).clone()
    }

    pub fn retain(&self, is_member: impl Fn(NodeId) -> bool) {
        self.links.lock().retain(|&(id, _), _| is_member(id));
    }
}
