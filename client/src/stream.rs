//! The events of one watch or live procedure, on a connection that is opened again when it breaks.
//!
//! Each stream has a socket of its own, which is read only when its owner asks for an event. So a
//! slow owner holds back the server, and neither fills its own memory nor delays other calls.

use std::io;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use futures_util::stream::{self, BoxStream, StreamExt};
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, Event, Reply};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::backoff::Backoff;
use crate::{Client, Error, ErrorCode, Result, endpoint};

/// The server sends something every five seconds.
const LONGEST_SILENCE: Duration = Duration::from_secs(20);
const READ_BYTES: usize = 16 << 10;
const MAX_KEPT_BYTES: usize = 1 << 20;

/// An error is the last item.
pub(crate) type Events = BoxStream<'static, Result<Received>>;

pub(crate) enum Received {
    Event(Event),
    /// The connection broke. A watch goes on after its last cursor, or else starts again.
    Break,
}

struct Subscription {
    client: Client,
    /// What to ask for on the next connection.
    action: Action,
    socket: Option<Socket>,
    /// Grows while connections break before they have brought an event.
    backoff: Backoff,
}

struct Socket {
    stream: endpoint::Stream,
    received: BytesMut,
}

/// Returns once the server has accepted `action`.
pub(crate) async fn subscribe(client: &Client, action: Action) -> Result<Events> {
    let (client, backoff) = (client.clone(), Backoff::default());
    let mut subscription = Subscription { client, action, socket: None, backoff };
    subscription.socket = Some(subscription.keep_connecting(false).await?);
    let step = |subscription: Option<Subscription>| async {
        let mut subscription = subscription?;
        let received = subscription.next().await;
        let goes_on = received.is_ok();
        Some((received, goes_on.then_some(subscription)))
    };
    Ok(stream::unfold(Some(subscription), step).boxed())
}

impl Subscription {
    async fn next(&mut self) -> Result<Received> {
        let mut socket = match self.socket.take() {
            Some(socket) => socket,
            None => self.keep_connecting(true).await?,
        };
        let event = loop {
            match socket.reply().await {
                Ok(Reply::Done) => {}
                Ok(Reply::Event(event)) => break *event,
                Ok(_) => return Err(Error::wrong_reply()),
                Err(Error::Disconnected | Error::Timeout(_)) => return Ok(Received::Break),
                Err(error) if error.code() == Some(ErrorCode::NoLeader) => {
                    self.client.dispatcher.nodes.move_on();
                    return Ok(Received::Break);
                }
                Err(error) => return Err(error),
            }
        };
        if let (Action::Watch(watch), Some(cursor)) = (&mut self.action, event.cursor()) {
            watch.after = Some(cursor.clone());
        }
        (self.socket, self.backoff) = (Some(socket), Backoff::default());
        Ok(Received::Event(event))
    }

    /// A stream that `resumes` also waits for a full server, which may still count its old connection.
    async fn keep_connecting(&mut self, resumes: bool) -> Result<Socket> {
        let started = Instant::now();
        loop {
            self.backoff.pause().await;
            let error = match Socket::open(&self.client, self.action.clone()).await {
                Ok(socket) => return Ok(socket),
                Err(error) => error,
            };
            let may_pass = matches!(error, Error::Connect { .. } | Error::Disconnected)
                || error.code() == Some(ErrorCode::NoLeader)
                || (resumes && error.code() == Some(ErrorCode::Overloaded));
            if !may_pass || started.elapsed() >= self.client.config.reconnect_time {
                return Err(error);
            }
            self.client.dispatcher.nodes.move_on();
        }
    }
}

impl Socket {
    async fn open(client: &Client, action: Action) -> Result<Self> {
        let endpoint = client.dispatcher.nodes.current();
        let mut frame = Vec::new();
        wire::encode_request(&mut frame, 1, &action.into()).map_err(Error::encode)?;
        let opening = async {
            let (mut stream, received) = endpoint.open().await?;
            stream.write_all(&frame).await.map_err(|_| Error::Disconnected)?;
            stream.flush().await.map_err(|_| Error::Disconnected)?;
            let mut socket = Self { stream, received };
            match socket.reply().await? {
                Reply::Done => Ok(socket),
                _ => Err(Error::wrong_reply()),
            }
        };
        let timed_out = |_| Err(endpoint.unreachable(io::ErrorKind::TimedOut.into()));
        timeout(client.config.connect_timeout, opening).await.unwrap_or_else(timed_out)
    }

    async fn reply(&mut self) -> Result<Reply> {
        let Self { stream, received } = self;
        loop {
            if let Some(header) = Header::parse(received)
                && let Some(body) = received[HEADER_BYTES..].get(..header.body_bytes)
            {
                let reply = wire::decode_reply(body);
                received.advance(HEADER_BYTES + header.body_bytes);
                if header.body_bytes > MAX_KEPT_BYTES {
                    *received = BytesMut::from(&received[..]);
                }
                return reply.map_err(|bad| Error::Protocol(bad.message))?.map_err(Error::Server);
            }
            received.reserve(READ_BYTES);
            match timeout(LONGEST_SILENCE, stream.read_buf(received)).await {
                Ok(Ok(1..)) => {}
                Ok(_) => return Err(Error::Disconnected),
                Err(_) => return Err(Error::Timeout(LONGEST_SILENCE)),
            }
        }
    }
}
