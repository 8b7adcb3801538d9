//! Cuts the bytes of a connection into frames.

use std::io;

use bytes::{Buf, BytesMut};
use tinedb_proto::wire::{HEADER_BYTES, Header};
use tinedb_proto::{Error, Limit};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::timeout_at;

use crate::heap::{Inbound, SMALL_BYTES};
use crate::service::Service;

/// The least room that a read is given.
const READ_BYTES: usize = 16 << 10;

pub(super) struct Frames<'a> {
    service: &'a Service,
    /// It never has to hold more than a small frame and one read.
    buffer: BytesMut,
    /// The frame that is being gathered outside the buffer, or why that was given up.
    large: Option<(u64, Result<Inbound, Error>)>,
    /// The last small frame, or what is still to come of a frame that was refused.
    skip_bytes: usize,
}

pub(super) enum Body<'a> {
    Small(&'a [u8]),
    Large(Inbound),
    Refused(Error),
}

impl<'a> Frames<'a> {
    pub(super) fn new(service: &'a Service, received: &[u8]) -> Self {
        Self { service, buffer: received.into(), large: None, skip_bytes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.buffer.is_empty() && self.large.is_none()
    }

    /// The id and the body of the next frame, once all of it has arrived.
    pub(super) fn next(&mut self) -> Option<(u64, Body<'_>)> {
        if let Some((_, large)) = &self.large {
            if large.as_ref().is_ok_and(|inbound| inbound.missing_bytes() > 0) {
                return None;
            }
            let (id, large) = self.large.take()?;
            return Some((id, large.map_or_else(Body::Refused, Body::Large)));
        }
        self.skip();
        let Header { id, body_bytes } = Header::parse(&self.buffer)?;
        let limits = self.service.limits();
        if body_bytes > limits.request_bytes {
            self.skip_bytes = HEADER_BYTES + body_bytes;
            return Some((id, Body::Refused(limits.exceeded(Limit::RequestBytes))));
        }
        if body_bytes > SMALL_BYTES {
            self.buffer.advance(HEADER_BYTES);
            self.large = Some((id, Ok(Inbound::new(body_bytes, self.service.client_timeout()))));
            return None;
        }
        if self.buffer.len() < HEADER_BYTES + body_bytes {
            return None;
        }
        self.skip_bytes = HEADER_BYTES + body_bytes;
        Some((id, Body::Small(&self.buffer[HEADER_BYTES..self.skip_bytes])))
    }

    fn skip(&mut self) {
        let skipped = self.skip_bytes.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skip_bytes -= skipped;
    }

    /// Whether to receive, when `next` is not being called. A little more is always taken, because
    /// reading is how the end of the connection is noticed.
    pub(super) fn wants_more(&self) -> bool {
        self.buffer.len().saturating_sub(self.skip_bytes) < SMALL_BYTES
            || matches!(&self.large, Some((_, Ok(inbound))) if inbound.missing_bytes() > 0)
    }

    /// Takes in some more bytes; false at the end of the connection. It is safe to cancel.
    pub(super) async fn receive(
        &mut self,
        reader: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<bool> {
        self.skip();
        let Some((_, large)) = &mut self.large else { return read(reader, &mut self.buffer).await };
        let Some(inbound) = large.as_mut().ok().filter(|inbound| inbound.missing_bytes() > 0)
        else {
            return read(reader, &mut self.buffer).await;
        };
        if self.buffer.is_empty() {
            self.buffer.reserve(SMALL_BYTES);
            return timeout_at(inbound.due(), read(reader, &mut self.buffer)).await?;
        }
        let chunk_bytes = inbound.missing_bytes().min(self.buffer.len());
        match inbound.append(self.service.memory(), &self.buffer[..chunk_bytes]).await {
            Ok(()) => self.buffer.advance(chunk_bytes),
            Err(error) => {
                self.skip_bytes = inbound.missing_bytes();
                *large = Err(error);
            }
        }
        Ok(true)
    }
}

async fn read(reader: &mut (impl AsyncRead + Unpin), buffer: &mut BytesMut) -> io::Result<bool> {
    buffer.reserve(READ_BYTES);
    match reader.read_buf(buffer).await {
        // TLS says this of a client that shuts down the socket without a closing alert.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        read => Ok(read? > 0),
    }
}
