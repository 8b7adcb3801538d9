//! How two nodes open a connection.
//!
//! ```text
//! both, in the clear:   "tinedb-peer/", the protocol's version, whether TLS follows, the lane
//! caller ─► Hello       who it is, whom it wants, and a nonce
//!        ◄─ a nonce
//!        ─► its proof   a hash of all that, keyed with the secret
//!        ◄─ Verdict     the other's proof, and the reason if it refuses
//! ```

use std::io;

use rustls::pki_types::ServerName;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Credentials, tls};
use crate::types::{NodeId, Peer, decode, encode, random_id};

const MAGIC: &[u8; 12] = b"tinedb-peer/";
const VERSION: u8 = b'1';
const LONGEST_MESSAGE: u16 = 2048;
const WRONG_SECRET: &str = "the two nodes have different secrets in --cluster-secret-file";

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

pub(super) type Stream = Box<dyn Transport>;

/// What a connection may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lane {
    Raft = 0,
    Forward = 1,
    /// Open to a node that knows the secret and belongs to no cluster yet.
    Founding = 2,
}

/// The node that a caller wants, as far as it knows.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Target {
    pub id: Option<NodeId>,
    pub name: Option<String>,
    pub address: String,
}

impl Target {
    pub fn member(id: NodeId, Peer { name, address }: Peer) -> Self {
        Self { id: Some(id), name: Some(name), address }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    nonce: [u64; 2],
    lane: Lane,
    pub cluster: Option<u64>,
    pub id: NodeId,
    name: String,
    pub target: Target,
}

#[derive(Serialize, Deserialize)]
struct Verdict {
    proof: Option<[u8; 32]>,
    refusal: Option<String>,
}

/// Whether a peer has said no, which will not pass by itself as an error of the network may.
pub(super) fn is_refusal(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidInput
}

fn refusal(cause: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, cause.into())
}

impl Credentials {
    fn preamble(&self, lane: Lane) -> Vec<u8> {
        [&MAGIC[..], &[VERSION, self.tls.is_some().into(), lane as u8]].concat()
    }

    async fn read_preamble(&self, tcp: &mut TcpStream) -> io::Result<Lane> {
        let mut preamble = [0; MAGIC.len() + 3];
        tcp.read_exact(&mut preamble).await?;
        let [magic @ .., version, has_tls, lane] = preamble;
        let lane = [Lane::Raft, Lane::Forward, Lane::Founding].get(usize::from(lane)).copied();
        if magic != *MAGIC {
            Err(refusal("it does not speak tinedb's peer protocol; peers use --peer-listen"))
        } else if version != VERSION {
            Err(refusal(format!(
                "it speaks version {} of the peer protocol, and this node version {}",
                version.escape_ascii(),
                VERSION.escape_ascii()
            )))
        } else if has_tls != u8::from(self.tls.is_some()) {
            Err(refusal("only one of the two nodes has --tls-cert; give it to all or to none"))
        } else {
            lane.ok_or_else(|| refusal("it asks for an unknown kind of connection"))
        }
    }

    fn proof(
        &self,
        side: &str,
        binding: &[u8; 32],
        hello: &Hello,
        nonce: [u64; 2],
    ) -> blake3::Hash {
        blake3::keyed_hash(&self.key, &encode(&(side, binding, hello, nonce)))
    }

    pub(super) async fn dial(&self, lane: Lane, target: &Target) -> io::Result<Stream> {
        let mut tcp = TcpStream::connect(&target.address).await?;
        tcp.set_nodelay(true)?;
        tcp.write_all(&self.preamble(lane)).await?;
        self.read_preamble(&mut tcp).await?;
        let (binding, mut stream): (_, Stream) = match &self.tls {
            None => ([0; 32], Box::new(tcp)),
            Some((_, connector)) => {
                let name = ServerName::from(tcp.peer_addr()?.ip());
                let stream = connector.connect(name, tcp).await?;
                (tls::binding(stream.get_ref().1)?, Box::new(stream))
            }
        };
        let hello = Hello {
            nonce: [random_id(), random_id()],
            lane,
            cluster: self.cluster.get().copied(),
            id: self.id,
            name: self.name.clone(),
            target: target.clone(),
        };
        send(&mut stream, &hello).await?;
        let nonce = receive(&mut stream).await?;
        send(&mut stream, self.proof("caller", &binding, &hello, nonce).as_bytes()).await?;
        let verdict: Verdict = receive(&mut stream).await?;
        let expected = self.proof("listener", &binding, &hello, nonce);
        if !verdict.proof.is_some_and(|proof| expected == proof) {
            return Err(refusal(WRONG_SECRET));
        }
        verdict.refusal.map_or(Ok(stream), |cause| Err(refusal(cause)))
    }

    /// The listener's first step, after which it knows where the connection is to be served.
    pub(super) async fn greet(&self, tcp: &mut TcpStream) -> io::Result<Lane> {
        tcp.set_nodelay(true)?;
        tcp.write_all(&self.preamble(Lane::Raft)).await?;
        self.read_preamble(tcp).await
    }

    /// `proven` is shown the hello of any caller that knows the secret, also of one that is refused.
    pub(super) async fn admit(
        &self,
        tcp: TcpStream,
        lane: Lane,
        proven: impl FnOnce(&Hello),
    ) -> io::Result<(Stream, NodeId)> {
        let (binding, mut stream): (_, Stream) = match &self.tls {
            None => ([0; 32], Box::new(tcp)),
            Some((acceptor, _)) => {
                let stream = acceptor().accept(tcp).await?;
                (tls::binding(stream.get_ref().1)?, Box::new(stream))
            }
        };
        let hello: Hello = receive(&mut stream).await?;
        let nonce = [random_id(), random_id()];
        send(&mut stream, &nonce).await?;
        let proof: [u8; 32] = receive(&mut stream).await?;
        // Comparing a `Hash` takes constant time.
        if self.proof("caller", &binding, &hello, nonce) != proof || hello.lane != lane {
            send(&mut stream, &Verdict { proof: None, refusal: None }).await?;
            return Err(refusal(WRONG_SECRET));
        }
        proven(&hello);
        let proof = Some(self.proof("listener", &binding, &hello, nonce).into());
        let is_member = self.cluster.get().is_some();
        let verdict = Verdict { proof, refusal: self.objection(&hello) };
        if verdict.refusal.is_none() && lane != Lane::Founding && !is_member {
            return Err(io::Error::other("this node has yet to learn that it is a member"));
        }
        send(&mut stream, &verdict).await?;
        verdict.refusal.map_or(Ok((stream, hello.id)), |cause| Err(refusal(cause)))
    }

    fn objection(&self, hello: &Hello) -> Option<String> {
        let (own, other, cluster) = (&self.name, &hello.name, self.cluster.get().copied());
        if let Some(wanted) = hello.target.name.as_ref().filter(|&wanted| wanted != own) {
            Some(format!("{other:?} called the node {wanted:?}, but reached the node {own:?}"))
        } else if let Some((ours, theirs)) = cluster.zip(hello.cluster).filter(|(a, b)| a != b) {
            Some(format!(
                "{other:?} belongs to the cluster {theirs:016x}, and {own:?} to another cluster, \
                 {ours:016x}"
            ))
        } else if hello.lane == Lane::Founding {
            None
        } else if hello.target.id != Some(self.id) {
            Some(format!("{own:?} has another data folder than the member that {other:?} called"))
        } else if hello.cluster.is_none() {
            Some(format!("{other:?} belongs to no cluster"))
        } else {
            None
        }
    }
}

async fn send(stream: &mut Stream, message: &(impl Serialize + Sync)) -> io::Result<()> {
    let bytes = encode(message);
    stream.write_all(&[&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()).await?;
    stream.flush().await
}

async fn receive<T: DeserializeOwned>(stream: &mut Stream) -> io::Result<T> {
    let length = stream.read_u16().await?;
    if length > LONGEST_MESSAGE {
        return Err(refusal("its greeting is too long"));
    }
    let mut bytes = vec![0; length.into()];
    stream.read_exact(&mut bytes).await?;
    decode(&bytes)
}
