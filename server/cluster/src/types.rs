//! What the log holds, and the one encoding of it.

use std::sync::Arc;
use std::{fmt, io};

use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, VoteOf};
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Chosen at random for each data folder, so a node that has lost its folder is another node.
pub type NodeId = u64;

/// The most bytes of writes in one entry, or in one chunk of a snapshot.
pub(crate) const PIECE_BYTES: usize = 1 << 20;
/// The most bytes in one of Raft's messages.
pub(crate) const MESSAGE_BYTES: usize = 4 * PIECE_BYTES;

openraft::declare_raft_types!(
    pub(crate) Types: D = Step, R = (), Node = Peer, AsyncRuntime = openraft::TokioRuntime
);

pub(crate) type Raft = openraft::Raft<Types, crate::storage::Machine>;
pub(crate) type Entry = EntryOf<Types>;
pub(crate) type LogId = LogIdOf<Types>;
pub(crate) type Meta = SnapshotMetaOf<Types>;
pub(crate) type Vote = VoteOf<Types>;

/// What the membership says of a node.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Peer {
    pub name: String,
    pub address: String,
}

/// The contents of an entry. Their order and fields are stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Step {
    /// Starts an epoch, which belongs to the leader that chose `nonce`.
    Begin {
        nonce: u64,
    },
    Piece(Piece),
}

/// A part of a group of commits. The group takes effect with its last piece.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Piece {
    /// The versions before and after the group.
    pub follows: u64,
    pub reaches: u64,
    pub number: u64,
    pub is_last: bool,
    pub bytes: Blob,
}

impl fmt::Display for Step {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}

/// About how much memory an entry takes, and more than its encoding unless it is a membership.
pub(crate) fn weight(entry: &Entry) -> usize {
    match &entry.payload {
        openraft::EntryPayload::Normal(Step::Piece(piece)) => 128 + piece.bytes.0.len(),
        _ => 128,
    }
}

/// Bytes that are copied whole, and never shown in a log.
#[derive(Clone)]
pub(crate) struct Blob(pub Arc<[u8]>);

impl fmt::Debug for Blob {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Bytes;
        impl Visitor<'_> for Bytes {
            type Value = Blob;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("bytes")
            }

            fn visit_bytes<E>(self, bytes: &[u8]) -> Result<Blob, E> {
                Ok(Blob(bytes.into()))
            }
        }
        deserializer.deserialize_bytes(Bytes)
    }
}

pub(crate) fn encode(message: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(message, bincode::config::standard())
        .expect("no message holds a sequence of unknown length")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    let config = bincode::config::standard().with_limit::<{ 4 * MESSAGE_BYTES }>();
    let decoded = bincode::serde::borrow_decode_from_slice(bytes, config);
    decoded.map(|(message, _)| message).map_err(io::Error::other)
}

/// A number that no other node, cluster or epoch has. It is not zero.
pub(crate) fn random_id() -> u64 {
    getrandom::u64().expect("the system gives random numbers").max(1)
}
