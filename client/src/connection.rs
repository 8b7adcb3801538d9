//! One socket with many requests in flight.
//!
//! Callers append batches of frames to a shared buffer, and one task writes whatever has gathered
//! there in a single system call while it files replies by id. A caller is woken once, when its
//! batch is complete. A caller that is alone writes its batch itself. A connection never recovers:
//! once broken, it wakes everyone who waits on it.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tinedb_proto::wire::{self, HEADER_BYTES, Header};
use tinedb_proto::{Action, Reply, Request};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use crate::call::Call;
use crate::endpoint::Stream;
use crate::{Error, ServerError};

const READ_BYTES: usize = 64 << 10;
/// A buffer that one large frame grew beyond this is not kept.
const MAX_KEPT_BYTES: usize = 1 << 20;
/// A caller writes no more than this itself.
const MAX_DIRECT_BYTES: usize = 64 << 10;
/// The parts into which a limit on silence is cut. The ping goes out after the first.
const SILENT_PERIODS: u32 = 8;

/// A reply as the server gave it, or the reason why its frame could not be read.
type Answer = Result<Result<Reply, ServerError>, ServerError>;

/// Dropping it closes the socket.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    driver: AbortHandle,
}

#[derive(Default)]
struct Shared {
    traffic: Mutex<Traffic>,
    has_outgoing: Notify,
    reads: AtomicU64,
    /// Writes that filled the socket's buffer. The next can only follow once the peer has read.
    partial_writes: AtomicU64,
}

#[derive(Default)]
struct Traffic {
    outgoing: Vec<u8>,
    /// Here while the task has no frames to write.
    idle_writer: Option<WriteHalf<Stream>>,
    /// By the id of their first request. The others follow it without a gap.
    batches: BTreeMap<u64, Batch>,
    last_id: u64,
    is_broken: bool,
}

struct Batch {
    answers: Vec<Option<Answer>>,
    missing: usize,
    /// Whether it has a transaction, which may be waiting for a change.
    may_wait: bool,
    waiter: Option<Waker>,
}

/// A batch in flight. Dropping it discards the replies.
pub(crate) struct Ticket<'a> {
    shared: &'a Shared,
    first_id: u64,
}

impl Connection {
    pub fn start(stream: Stream, received: BytesMut) -> Self {
        let shared = Arc::<Shared>::default();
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

    /// Queues the open calls, and ends those that cannot be encoded. `None` means that the
    /// connection was already broken, so nothing was sent.
    pub fn send(&self, calls: &mut [Call]) -> Option<Ticket<'_>> {
        self.queue(|traffic| {
            let (first_id, mut answers) = (traffic.last_id + 1, Vec::with_capacity(calls.len()));
            for call in calls.iter_mut().filter(|call| call.is_open()) {
                match traffic.append(&call.request) {
                    Ok(()) => {
                        call.copies_sent += 1;
                        answers.push(None);
                    }
                    Err(error) => call.give_up(Error::encode(error)),
                }
            }
            // Even an empty batch needs an id of its own.
            traffic.last_id = traffic.last_id.max(first_id);
            let may_wait = calls.iter().any(|it| matches!(it.request.action, Action::Txn { .. }));
            let batch = Batch { missing: answers.len(), answers, may_wait, waiter: None };
            traffic.batches.insert(first_id, batch);
            Ticket { shared: &self.shared, first_id }
        })
    }

    /// Queues a request whose reply, or loss, is of no interest.
    pub fn tell(&self, request: &Request) {
        self.queue(|traffic| traffic.append(request));
    }

    /// A count that grows whenever bytes arrive.
    pub fn reads(&self) -> u64 {
        self.shared.reads.load(Ordering::Relaxed)
    }

    /// Ends once the server has neither sent nor taken anything for `limit`, although it was pinged.
    pub async fn fallen_silent(&self, limit: Duration) {
        let signs_of_life = || self.reads() + self.shared.partial_writes.load(Ordering::Relaxed);
        // Counting periods rather than reading the clock keeps a pause of this process from
        // being held against the server.
        let mut silent_periods = 0;
        while silent_periods < SILENT_PERIODS {
            if silent_periods == 1 {
                // Any caller may ask this, and any server answers at once, if only with an error.
                self.tell(&Action::GetCluster.into());
            }
            let before = signs_of_life();
            tokio::time::sleep(limit / SILENT_PERIODS).await;
            silent_periods = if signs_of_life() == before { silent_periods + 1 } else { 0 };
        }
    }

    fn queue<T>(&self, append: impl FnOnce(&mut Traffic) -> T) -> Option<T> {
        let mut traffic = self.shared.traffic.lock();
        let was_empty = traffic.outgoing.is_empty();
        let outcome = (!traffic.is_broken).then(|| append(&mut traffic));
        let needs_task = was_empty && !traffic.write_if_alone();
        drop(traffic);
        if needs_task {
            self.shared.has_outgoing.notify_one();
        }
        outcome
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Traffic {
    fn append(&mut self, request: &Request) -> Result<(), ServerError> {
        wire::encode_request(&mut self.outgoing, self.last_id + 1, request)?;
        self.last_id += 1;
        Ok(())
    }

    /// Tries to write `outgoing` at once, unless other callers may have more to add. False if that
    /// leaves anything to the task, which is also the one to meet an error.
    fn write_if_alone(&mut self) -> bool {
        let is_alone = self.batches.len() == 1 && self.outgoing.len() <= MAX_DIRECT_BYTES;
        let Some(writer) = self.idle_writer.as_mut().filter(|_| is_alone) else { return false };
        let Some(Ok(sent_bytes)) = writer.write(&self.outgoing).now_or_never() else {
            return false;
        };
        self.outgoing.drain(..sent_bytes);
        self.outgoing.is_empty() && matches!(writer.flush().now_or_never(), Some(Ok(())))
    }

    /// Keeps an answer if anyone waits for it, and returns whom to wake if that completes a batch.
    fn file(&mut self, id: u64, answer: Answer) -> Option<Waker> {
        let (first_id, batch) = self.batches.range_mut(..=id).next_back()?;
        let place = batch.answers.get_mut(usize::try_from(id - first_id).ok()?);
        *place.filter(|place| place.is_none())? = Some(answer);
        batch.missing -= 1;
        batch.waiter.take_if(|_| batch.missing == 0)
    }
}

impl Ticket<'_> {
    /// Ends when every answer is in, or the connection is broken.
    pub fn wait(&self) -> impl Future<Output = ()> {
        poll_fn(|context| {
            let Traffic { batches, is_broken, .. } = &mut *self.shared.traffic.lock();
            match batches.get_mut(&self.first_id) {
                Some(batch) if batch.missing > 0 && !*is_broken => {
                    batch.waiter = Some(context.waker().clone());
                    Poll::Pending
                }
                _ => Poll::Ready(()),
            }
        })
    }

    /// Ends those of the calls that have been answered. They are as `send` left them.
    pub fn hand_over(self, calls: &mut [Call]) {
        let answers = self.withdraw().into_iter().flat_map(|batch| batch.answers);
        for (call, answer) in calls.iter_mut().filter(|call| call.is_open()).zip(answers) {
            match answer {
                Some(Ok(answer)) => call.answer(answer),
                Some(Err(malformed)) => call.give_up(Error::Protocol(malformed.message)),
                None => {}
            }
        }
    }

    /// The connection stays open for other calls, so the server has to be told. Otherwise a
    /// transaction that waits would go on to take a job for nobody.
    fn withdraw(&self) -> Option<Batch> {
        let (mut traffic, first_id) = (self.shared.traffic.lock(), self.first_id);
        let batch = traffic.batches.remove(&first_id)?;
        if batch.missing > 0 && batch.may_wait && !traffic.is_broken {
            let last_id = first_id + batch.answers.len() as u64 - 1;
            _ = traffic.append(&Action::Abandon { first_id, last_id }.into());
            self.shared.has_outgoing.notify_one();
        }
        Some(batch)
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

/// The socket's task. However it ends, its runtime's shutdown included, the waiters are told.
struct Driver(Arc<Shared>);

impl Drop for Driver {
    fn drop(&mut self) {
        let mut traffic = self.0.traffic.lock();
        (traffic.is_broken, traffic.outgoing, traffic.idle_writer) = (true, Vec::new(), None);
        let waiters = traffic.batches.values_mut().filter_map(|batch| batch.waiter.take());
        let waiters: Vec<_> = waiters.collect();
        drop(traffic);
        waiters.into_iter().for_each(Waker::wake);
    }
}

impl Driver {
    async fn write(&self, mut socket: WriteHalf<Stream>) -> io::Result<()> {
        let mut frames = Vec::new();
        loop {
            self.0.traffic.lock().idle_writer = Some(socket);
            self.0.has_outgoing.notified().await;
            // Tokio runs a woken task next. Going last lets the other ready callers add theirs.
            if self.0.traffic.lock().batches.len() > 1 {
                tokio::task::yield_now().await;
            }
            socket = {
                let mut traffic = self.0.traffic.lock();
                std::mem::swap(&mut frames, &mut traffic.outgoing);
                traffic.idle_writer.take().expect("only this task takes it")
            };
            let mut unsent = &frames[..];
            while !unsent.is_empty() {
                match socket.write(unsent).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    sent_bytes => unsent.advance(sent_bytes),
                }
                if !unsent.is_empty() {
                    self.0.partial_writes.fetch_add(1, Ordering::Relaxed);
                }
            }
            socket.flush().await?;
            frames.clear();
            frames.shrink_to(MAX_KEPT_BYTES);
        }
    }

    async fn read(&self, mut socket: ReadHalf<Stream>, mut received: BytesMut) -> io::Result<()> {
        loop {
            while let Some(header) = Header::parse(&received)
                && let Some(body) = received[HEADER_BYTES..].get(..header.body_bytes)
            {
                let answer = wire::decode_reply(body);
                let waiter = self.0.traffic.lock().file(header.id, answer);
                waiter.into_iter().for_each(Waker::wake);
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
