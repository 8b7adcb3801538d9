//! Moves frames both ways on an open connection, and ends it when the other side falls silent.
//!
//! ```text
//! | body length u32 | call id u64 | body |
//! ```
//!
//! A frame without a body cancels its call, or with [`DISMISS`] in its id dismisses it. With the id 0
//! it only shows that its sender is alive.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::handshake::Stream;

pub(super) const DISMISS: u64 = 1 << 63;
const BUFFER_BYTES: usize = 64 << 10;
/// Silence is counted in ticks, so that a process which was paused does not blame its peers.
const SILENT_TICKS: u32 = 8;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub bytes: usize,
    pub silence: Duration,
}

pub(super) struct Frame {
    pub id: u64,
    pub body: Vec<u8>,
}

/// Sends `first` and what `prepare` makes of each of `outgoing`, and gives `receive` each frame that arrives.
/// Ends well only when `outgoing` is closed.
pub(super) async fn exchange<T>(
    stream: Stream,
    limits: Limits,
    first: Option<Frame>,
    outgoing: &mut UnboundedReceiver<T>,
    prepare: impl FnMut(T) -> Option<Frame>,
    receive: impl FnMut(Frame) -> io::Result<()>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream);
    let (tick, silent_ticks) = (limits.silence / SILENT_TICKS, AtomicU32::new(0));
    let silence = async {
        while silent_ticks.fetch_add(1, Relaxed) <= SILENT_TICKS {
            sleep(tick).await;
        }
    };
    tokio::select! {
        Err(error) = read(reader, limits.bytes, &silent_ticks, receive) => Err(error),
        ended = write(writer, tick, first, outgoing, prepare) => ended,
        () = silence => Err(io::Error::other(format!("nothing came for {:?}", limits.silence))),
    }
}

async fn read(
    reader: impl AsyncRead + Unpin,
    max_bytes: usize,
    silent_ticks: &AtomicU32,
    mut receive: impl FnMut(Frame) -> io::Result<()>,
) -> io::Result<Infallible> {
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
    loop {
        let (length, id) = (reader.read_u32().await? as usize, reader.read_u64().await?);
        if length > max_bytes {
            let cause = format!("a message of {length} bytes is over the limit of {max_bytes}");
            return Err(io::Error::other(cause));
        }
        silent_ticks.store(0, Relaxed);
        let mut body = Vec::new();
        while body.len() < length {
            let start = body.len();
            body.resize(length.min(start + BUFFER_BYTES), 0);
            reader.read_exact(&mut body[start..]).await?;
            silent_ticks.store(0, Relaxed);
        }
        if id != 0 {
            receive(Frame { id, body })?;
        }
    }
}

async fn write<T>(
    writer: impl AsyncWrite + Unpin,
    tick: Duration,
    mut frame: Option<Frame>,
    outgoing: &mut UnboundedReceiver<T>,
    mut prepare: impl FnMut(T) -> Option<Frame>,
) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(BUFFER_BYTES, writer);
    let mut ticks = interval(tick);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        if let Some(Frame { id, body }) = frame {
            writer.write_u32(body.len().try_into().map_err(io::Error::other)?).await?;
            writer.write_u64(id).await?;
            writer.write_all(&body).await?;
        }
        if outgoing.is_empty() {
            writer.flush().await?;
        }
        frame = tokio::select! {
            next = outgoing.recv() => match next {
                Some(next) => prepare(next),
                None => return Ok(()),
            },
            _ = ticks.tick() => Some(Frame { id: 0, body: Vec::new() }),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_message_over_the_limit_ends_the_connection_before_its_body_is_read() {
        let header = |length: u32| [&length.to_be_bytes()[..], &1_u64.to_be_bytes()].concat();
        let (bytes, mut bodies) = ([header(4), b"fits".to_vec(), header(5)].concat(), Vec::new());
        let receive = |frame: Frame| {
            bodies.push(frame.body);
            Ok(())
        };
        let Err(error) = read(&bytes[..], 4, &AtomicU32::new(0), receive).await;
        assert!(error.to_string().contains("5 bytes is over the limit"), "{error}");
        assert_eq!(bodies, [b"fits"]);
    }
}
