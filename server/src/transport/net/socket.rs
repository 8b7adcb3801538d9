//! A client's socket, which fails a write that the client does not take in time.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, Sleep, sleep};

use crate::heap::Heap;

/// How long a write may stall while memory is short.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);
const REVIEW_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Socket {
    pub(super) tcp: TcpStream,
    /// Held here, since the socket outlives its HTTP connection when that is upgraded.
    _place: OwnedSemaphorePermit,
    memory: Arc<Heap>,
    patience: Duration,
    /// Since when writes have made no progress, and the next look at that.
    stall: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Socket {
    pub(super) fn new(
        tcp: TcpStream,
        place: OwnedSemaphorePermit,
        memory: Arc<Heap>,
        patience: Duration,
    ) -> Self {
        // Probes find a peer that vanished, which would otherwise keep its place for good.
        let probed = rustix::net::sockopt::set_socket_keepalive(&tcp, true);
        if let Err(error) = tcp.set_nodelay(true).and(probed.map_err(io::Error::from)) {
            tracing::debug!(%error, "could not set a socket's options");
        }
        Self { tcp, _place: place, memory, patience, stall: None }
    }

    fn watch(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stall = None;
            return written;
        }
        let (since, review) =
            self.stall.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(REVIEW_PERIOD))));
        loop {
            ready!(review.as_mut().poll(context));
            let stalled = since.elapsed();
            if stalled >= self.patience || (stalled >= SHORT_PATIENCE && self.memory.is_short()) {
                let cause = "the client does not read its replies";
                return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, cause)));
            }
            review.as_mut().reset(Instant::now() + REVIEW_PERIOD);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.tcp).poll_write(context, bytes);
        self.watch(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.tcp).poll_write_vectored(context, slices);
        self.watch(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(context)
    }
}
