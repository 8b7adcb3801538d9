//! From an accepted socket to a stream of requests: the limit on connections, and TLS.

mod socket;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use tinedb_proto::{Error, ErrorCode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::heap::Heap;
use crate::{Config, Tls};
use socket::Socket;

/// How many connections past the limit may be hearing why, and how long each may take over it.
const REFUSALS: usize = 64;
pub(crate) const REFUSAL_TIME: Duration = Duration::from_secs(2);
/// File descriptors that connections must leave, or they could keep the log from opening a file.
const SPARE_FILES: usize = REFUSALS + 64;
const TLS_HANDSHAKE_BYTE: u8 = 22;

pub(crate) trait Transport: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Transport for T {}

/// A connection, with or without TLS. What is written to it has to be flushed.
pub(crate) type Stream = Box<dyn Transport>;

pub(crate) struct Entrance {
    places: Arc<Semaphore>,
    refusals: Arc<Semaphore>,
    refusal: Error,
    tls: Option<Tls>,
    memory: Arc<Heap>,
    patience: Duration,
}

/// A connection that has said nothing yet, and so has no buffers.
pub(crate) struct Arrival {
    socket: Socket,
    tls: Option<Tls>,
    patience: Duration,
    refusal: Option<Error>,
}

impl Entrance {
    pub(crate) fn new(config: &Config, memory: Arc<Heap>) -> Self {
        let files = getrlimit(Resource::Nofile).current.and_then(|files| files.try_into().ok());
        let files: usize = files.unwrap_or(Semaphore::MAX_PERMITS);
        let places = config.max_connections.min(files.saturating_sub(SPARE_FILES).max(files / 2));
        let also = if places < config.max_connections { " and `ulimit -n`" } else { "" };
        let message = format!(
            "{places} connections are open, which is the limit; connect again later, or raise \
             `tinedb serve --max-connections`{also}"
        );
        Self {
            places: Arc::new(Semaphore::new(places)),
            refusals: Arc::new(Semaphore::new(REFUSALS)),
            refusal: Error::new(ErrorCode::Overloaded, message),
            tls: config.tls.clone(),
            memory,
            patience: config.client_timeout,
        }
    }

    /// `None` closes the connection: there is not even room to refuse it.
    pub(crate) fn admit(&self, tcp: TcpStream) -> Option<Arrival> {
        let (place, patience, refusal) = match Arc::clone(&self.places).try_acquire_owned() {
            Ok(place) => (place, self.patience, None),
            Err(_) => {
                let place = Arc::clone(&self.refusals).try_acquire_owned().ok()?;
                (place, REFUSAL_TIME, Some(self.refusal.clone()))
            }
        };
        let socket = Socket::new(tcp, place, Arc::clone(&self.memory), patience);
        Some(Arrival { socket, tls: self.tls.clone(), patience, refusal })
    }
}

impl Arrival {
    /// Waits for the client to speak, and shakes hands. With the stream comes the error that is
    /// to be its only reply, if there is one.
    pub(crate) async fn open(self) -> io::Result<(Stream, Option<Error>)> {
        let Self { socket, tls, patience, refusal } = self;
        let opening = async {
            let mut first = [0];
            socket.tcp.peek(&mut first).await?;
            let opened: (Stream, _) = match tls {
                None => (Box::new(socket), refusal),
                Some(tls) if first == [TLS_HANDSHAKE_BYTE] => {
                    (Box::new(Box::pin(tls.acceptor().accept(socket)).await?), refusal)
                }
                Some(_) => {
                    let message = "this server speaks TLS; begin its URL with https://";
                    (Box::new(socket), Some(Error::bad_request(message)))
                }
            };
            Ok(opened)
        };
        timeout(patience, opening).await?
    }
}
