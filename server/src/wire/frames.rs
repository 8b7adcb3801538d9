//! Cuts the bytes of a connection into frames.

use bytes::{Buf, BytesMut};
use tinedb_proto::wire::{HEADER_BYTES, Header};

use crate::scheduler::SMALL_BYTES;

/// The least room that a read is given.
const READ_BYTES: usize = 16 << 10;

pub(super) struct Frames {
    buffer: BytesMut,
    max_body_bytes: usize,
    /// What is still to come of a frame that was refused for its size.
    skip_bytes: usize,
}

pub(super) enum Frame {
    Whole { id: u64, body: BytesMut },
    TooLarge { id: u64 },
}

impl Frames {
    pub(super) fn new(received: &[u8], max_body_bytes: usize) -> Self {
        Self { buffer: received.into(), max_body_bytes, skip_bytes: 0 }
    }

    pub(super) fn next(&mut self) -> Option<Frame> {
        let skipped = self.skip_bytes.min(self.buffer.len());
        self.buffer.advance(skipped);
        self.skip_bytes -= skipped;

        let Header { id, body_bytes } = Header::parse(&self.buffer)?;
        if body_bytes > self.max_body_bytes {
            self.skip_bytes = HEADER_BYTES + body_bytes;
            return Some(Frame::TooLarge { id });
        }
        if self.buffer.len() < HEADER_BYTES + body_bytes {
            return None;
        }
        self.buffer.advance(HEADER_BYTES);
        let body = self.buffer.split_to(body_bytes);
        if body_bytes > SMALL_BYTES {
            // Or the connection would keep the large allocation for as long as it lives.
            self.buffer = self.buffer[..].into();
        }
        Some(Frame::Whole { id, body })
    }

    /// Whether to read on, when `next` is not being called. A little more is always taken, because
    /// reading is how the end of the connection is noticed.
    pub(super) fn is_nearly_empty(&self) -> bool {
        self.buffer.len() < SMALL_BYTES
    }

    /// Where to read to. It grows with what arrives, not with what a header announces.
    pub(super) fn space(&mut self) -> &mut BytesMut {
        self.buffer.reserve(READ_BYTES);
        &mut self.buffer
    }
}
