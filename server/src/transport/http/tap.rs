//! Stands between a connection and hyper, and notes two things that hyper would hide: a `#` in a
//! request's target, and a client that stops sending while it waits for a reply.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::framing::Framing;
use crate::transport::hangup::Hangup;
use crate::transport::net::Stream;

/// For each request that has arrived and not been handled: whether its target has a `#`.
pub(super) type Fragments = Arc<Mutex<VecDeque<bool>>>;

pub(super) struct Tap {
    pub(super) stream: Stream,
    pub(super) framing: Framing,
    pub(super) fragments: Fragments,
    /// Whoever waits for this must end the connection, for hyper is never told of that end of input.
    pub(super) hangup: Hangup,
}

impl AsyncRead for Tap {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, framing, fragments, hangup } = &mut *self;
        let start = buffer.filled().len();
        let read = ready!(Pin::new(stream).poll_read(context, buffer));
        let bytes = &buffer.filled()[start..];
        framing.advance(bytes, |line| fragments.lock().push_back(line.contains(&b'#')));
        let has_ended = match &read {
            Ok(()) => bytes.is_empty() && buffer.remaining() > 0,
            // TLS says this of a client that shuts down the socket without a closing alert.
            Err(error) => error.kind() == ErrorKind::UnexpectedEof,
        };
        if has_ended && framing.is_between_requests() {
            hangup.signal();
            return Poll::Pending;
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Tap {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
