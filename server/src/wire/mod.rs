//! The pipelined binary protocol of the Rust client; `tinedb_proto::wire` gives its format.
//!
//! One task serves a connection. It answers in place whatever has arrived and is short, sends those
//! replies with one write, and leaves the rest to tasks whose replies go out as they finish. When
//! the client does not take its replies, the server stops taking its requests.

mod frames;
mod replies;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::listener::Drain;
use crate::service::Service;
use frames::Frames;
use replies::Replies;

/// How long one connection may keep an I/O thread from the others.
const TURN: Duration = Duration::from_millis(1);
/// How long a client may leave its replies unread.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);
const LINGER: Duration = Duration::from_millis(500);

pub(crate) async fn serve(
    service: Arc<Service>,
    mut stream: TcpStream,
    received: &[u8],
    mut drain: Drain,
) -> io::Result<()> {
    let mut frames = Frames::new(received, service.limits.request_bytes);
    let mut replies = Replies::new(service);
    let (mut reader, mut writer) = stream.split();
    let mut drain_begun = std::pin::pin!(drain.begun());
    let mut is_draining = false;

    loop {
        let pause = start_requests(&mut frames, &mut replies);
        if is_draining && pause == Pause::NoFrame && replies.is_done() {
            break;
        }
        let wants_bytes = !is_draining && (pause == Pause::NoFrame || frames.is_nearly_empty());
        let (unsent, next_reply) = replies.split();
        tokio::select! {
            biased;
            sent = async { timeout(STALL_TIMEOUT, writer.write(unsent)).await },
                if !unsent.is_empty() => replies.mark_sent(sent??),
            finished = next_reply => replies.add(finished?)?,
            () = &mut drain_begun, if !is_draining => is_draining = true,
            read = reader.read_buf(frames.space()), if wants_bytes => {
                if read? == 0 {
                    return Ok(());
                }
            }
            () = std::future::ready(()), if pause == Pause::TurnOver => {}
        }
        if pause == Pause::TurnOver {
            tokio::task::yield_now().await;
        }
    }

    // Closing with bytes unread resets the connection, which can destroy replies on their way.
    writer.shutdown().await?;
    _ = timeout(LINGER, tokio::io::copy(&mut reader, &mut tokio::io::sink())).await;
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Pause {
    NoFrame,
    NoRoom,
    TurnOver,
}

fn start_requests(frames: &mut Frames, replies: &mut Replies) -> Pause {
    let turn_ends = Instant::now() + TURN;
    while replies.has_room() {
        let Some(frame) = frames.next() else { return Pause::NoFrame };
        replies.start(frame);
        if Instant::now() >= turn_ends {
            return Pause::TurnOver;
        }
    }
    Pause::NoRoom
}
