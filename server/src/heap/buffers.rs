//! The bytes of a large request as they arrive, and of a large reply until it is sent.

use std::time::Duration;

use tinedb_proto::{Error, ErrorCode};
use tokio::time::{Instant, timeout_at};

use super::allocator::Uncounted;
use super::{Heap, Lease, SMALL_BYTES};

/// Slower than any link worth serving. A client that trickles falls behind it, and is let go.
const SLOWEST_BYTES_PER_SECOND: usize = 32 << 10;

pub(crate) struct Inbound {
    bytes: Vec<u8>,
    uncounted: Uncounted,
    lease: Lease,
    /// The most that can come.
    most_bytes: usize,
    patience: Duration,
    /// When more has to have arrived. Each byte puts it off a little, to at most `patience` ahead.
    due: Instant,
    waiting_since: Option<Instant>,
}

impl Inbound {
    pub(crate) fn new(most_bytes: usize, patience: Duration) -> Self {
        Self {
            bytes: Vec::new(),
            uncounted: Uncounted::default(),
            lease: Lease::default(),
            most_bytes,
            patience,
            due: Instant::now() + patience,
            waiting_since: None,
        }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn missing_bytes(&self) -> usize {
        self.most_bytes - self.bytes.len()
    }

    pub(crate) fn due(&self) -> Instant {
        self.due
    }

    /// Adds `chunk` once the budget allows. If this is cancelled, it has added nothing.
    pub(crate) async fn append(&mut self, memory: &Heap, chunk: &[u8]) -> Result<(), Error> {
        let length = self.bytes.len() + chunk.len();
        if length > self.bytes.capacity() {
            let capacity = (2 * length).min(self.most_bytes);
            if capacity > SMALL_BYTES {
                let since = *self.waiting_since.get_or_insert_with(Instant::now);
                let extending = memory.requests.extend(&mut self.lease, capacity);
                timeout_at(since + self.patience, extending).await.map_err(|_| overloaded())?;
                // That wait was not the client's doing.
                self.due += since.elapsed();
                self.waiting_since = None;
            }
            // In this order, so that no write meanwhile finds these bytes in the count.
            let uncounted = Uncounted::new(capacity);
            self.bytes.reserve_exact(capacity - self.bytes.len());
            self.uncounted = uncounted;
        }
        self.bytes.extend_from_slice(chunk);
        let earned = Duration::from_secs_f64(chunk.len() as f64 / SLOWEST_BYTES_PER_SECOND as f64);
        self.due = (self.due + earned).min(Instant::now() + self.patience);
        Ok(())
    }

    /// Frees the bytes. The lease then stands for what was decoded from them.
    pub(crate) fn into_lease(self) -> Lease {
        self.lease
    }
}

fn overloaded() -> Error {
    let message = "too many large requests are in progress; send this one again later, or raise \
                   `tinedb serve --max-memory`, of which they get a share";
    Error::new(ErrorCode::Overloaded, message)
}

#[derive(Default)]
pub(crate) struct Outbound {
    bytes: Vec<u8>,
    _uncounted: Uncounted,
    lease: Lease,
}

impl Outbound {
    /// For a reply that needs no budget.
    pub(crate) fn small(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Runs `encoding` in its turn, and waits until the budget covers what it made. The reply may
    /// be of a commit, so it is never refused.
    pub(crate) async fn large(memory: &Heap, encoding: impl Future<Output = Vec<u8>>) -> Self {
        let _turn = memory.encoders.acquire().await;
        let bytes = encoding.await;
        let _uncounted = Uncounted::new(bytes.capacity());
        let mut outbound = Self { bytes, _uncounted, lease: Lease::default() };
        memory.replies.extend(&mut outbound.lease, outbound.bytes.len()).await;
        outbound
    }
}

impl AsRef<[u8]> for Outbound {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
