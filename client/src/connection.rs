//! One socket with many requests in flight.
//!
//! Callers append frames to a shared buffer, and one task writes whatever has gathered there in a
//! single system call while it hands replies back by id. A connection never recovers: once broken,
//! it fails everything that waits on it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Reply, Request};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::{Notify, oneshot};
use tokio::task::AbortHandle;

use crate::endpoint::Stream;
use crate::{Error, Result, ServerError};

const READ_BYTES: usize = 64 << 10;
/// A buffer that one large frame grew beyond this is not kept.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// A reply as the server gave it, or the reason why its frame could not be read.
type Answer = Result<Result<Reply, ServerError>>;

/// Dropping it closes the socket.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    driver: AbortHandle,
}

struct Shared {
    /// `None` once the connection is broken.
    traffic: Mutex<Option<Traffic>>,
    has_outgoing: Notify,
    reads: AtomicU64,
}

#[derive(Default)]
struct Traffic {
    outgoing: Vec<u8>,
    waiting: foldhash::HashMap<u64, oneshot::Sender<Answer>>,
    last_id: u64,
}

/// A request in flight. Dropping it discards the reply.
pub(crate) struct Ticket<'a> {
    shared: &'a Shared,
    /// `None` once the reply is in, when there is nothing left to discard.
    id: Option<u64>,
    answer: oneshot::Receiver<Answer>,
}

impl Connection {
    pub fn start(stream: Stream, received: BytesMut) -> Self {
        let shared = Arc::new(Shared {
            traffic: Mutex::new(Some(Traffic::default())),
            has_outgoing: Notify::new(),
            reads: AtomicU64::new(0),
        });
        let driver = Driver(Arc::clone(&shared));
        let task = tokio::spawn(async move {
            let (reader, writer) = tokio::io::split(stream);
            tokio::select! {
                _ = driver.read(reader, received) => {}
                _ = driver.write(writer) => {}
            }
        });
        Self { shared, driver: task.abort_handle() }
    }

    /// Queues `request`. `None` means that the connection was already broken, so nothing was sent.
    pub fn send(&self, request: &Request) -> Result<Option<Ticket<'_>>> {
        let (sender, answer) = oneshot::channel();
        let mut guard = self.shared.traffic.lock();
        let Some(traffic) = guard.as_mut() else { return Ok(None) };
        let was_empty = traffic.outgoing.is_empty();
        traffic.last_id += 1;
        let id = traffic.last_id;
        wire::encode_request(&mut traffic.outgoing, id, request).map_err(Error::encode)?;
        traffic.waiting.insert(id, sender);
        drop(guard);
        if was_empty {
            self.shared.has_outgoing.notify_one();
        }
        Ok(Some(Ticket { shared: &self.shared, id: Some(id), answer }))
    }

    /// A count that grows whenever bytes arrive.
    pub fn reads(&self) -> u64 {
        self.shared.reads.load(Ordering::Relaxed)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Ticket<'_> {
    pub async fn answer(mut self) -> Answer {
        let answer = (&mut self.answer).await;
        self.id = None;
        answer.unwrap_or(Err(Error::Disconnected))
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.shared.take_waiter(id);
        }
    }
}

impl Shared {
    fn take_waiter(&self, id: u64) -> Option<oneshot::Sender<Answer>> {
        self.traffic.lock().as_mut()?.waiting.remove(&id)
    }
}

/// The socket's task. However it ends, its runtime's shutdown included, the waiters are told.
struct Driver(Arc<Shared>);

impl Drop for Driver {
    fn drop(&mut self) {
        let traffic = self.0.traffic.lock().take();
        drop(traffic);
    }
}

impl Driver {
    async fn write(&self, mut socket: WriteHalf<Stream>) -> io::Result<()> {
        let mut batch = Vec::new();
        loop {
            self.0.has_outgoing.notified().await;
            // Tokio runs a woken task next. Going last lets the other ready callers add theirs.
            tokio::task::yield_now().await;
            if let Some(traffic) = self.0.traffic.lock().as_mut() {
                std::mem::swap(&mut batch, &mut traffic.outgoing);
            }
            socket.write_all(&batch).await?;
            socket.flush().await?;
            batch.clear();
            batch.shrink_to(MAX_KEPT_BYTES);
        }
    }

    async fn read(&self, mut socket: ReadHalf<Stream>, mut received: BytesMut) -> io::Result<()> {
        loop {
            while let Some(header) = Header::parse(&received)
                && let Some(body) = received[HEADER_BYTES..].get(..header.body_bytes)
            {
                if let Some(waiter) = self.0.take_waiter(header.id) {
                    let answer = wire::decode_reply(body).map_err(|it| Error::Protocol(it.message));
                    // The caller may have given up meanwhile.
                    let _ = waiter.send(answer);
                }
                received.advance(HEADER_BYTES + header.body_bytes);
                if header.body_bytes > MAX_KEPT_BYTES {
                    received = BytesMut::from(&received[..]);
                }
            }
            received.reserve(READ_BYTES);
            if socket.read_buf(&mut received).await? == 0 {
                return Ok(());
            }
            self.0.reads.fetch_add(1, Ordering::Relaxed);
        }
    }
}
