//! The pipelined binary protocol of the Rust client; `tinedb_proto::wire` gives its format.
//!
//! One task serves a connection. It answers in place whatever has arrived and is short, sends those
//! replies with one write, and holds back those whose commits are not yet durable. It leaves the rest
//! to tasks whose replies go out as they finish. When the client does not take its replies, the server stops taking its requests.

mod frames;
mod held;
mod replies;
mod requests;
mod streams;
mod waiters;

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use crate::config::access::Caller;
use crate::service::Service;
use crate::transport::net::Stream;
use crate::transport::streams::PARTING_TIME;
use replies::Replies;
use requests::Requests;

/// How long one connection may keep an I/O thread from the others.
const TURN: Duration = Duration::from_millis(1);
const LINGER: Duration = Duration::from_millis(500);

/// Once `stop` completes, it answers the requests that have arrived and closes the connection.
pub(crate) async fn serve(
    service: Arc<Service>,
    caller: Caller,
    wants_notes: bool,
    stream: Stream,
    received: &[u8],
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut requests = Requests::new(&service, received);
    let mut replies = Replies::new(Arc::clone(&service), caller, wants_notes);
    let (mut reader, mut writer) = tokio::io::split(stream);
    let mut drain_begun = std::pin::pin!(stop);
    let (mut is_draining, mut has_ended, mut is_flushed) = (false, false, true);
    let (mut parting_ends, waiting) = (None, Arc::clone(&replies.waiting));

    loop {
        let pause = start_requests(&service, &mut requests, &mut replies);
        if is_draining && replies.streams.end_all() {
            parting_ends = Some(Instant::now() + PARTING_TIME);
        }
        if is_draining && pause == Pause::NoFrame && replies.is_done() {
            break;
        }
        let wants_bytes = !is_draining
            && (pause == Pause::NoFrame || (!has_ended && requests.frames.wants_more()));
        let gives_up_at = parting_ends.filter(|_| replies.has_none_in_flight());
        let (unsent, next_reply) = replies.split();
        tokio::select! {
            biased;
            sent = send(&mut writer, unsent), if !unsent.is_empty() || !is_flushed => {
                let sent_bytes;
                (sent_bytes, is_flushed) = sent?;
                replies.mark_sent(sent_bytes);
            }
            ready = next_reply => replies.add(ready?)?,
            () = &mut drain_begun, if !is_draining => {
                is_draining = true;
                replies.waiters.dismiss_all();
            }
            is_open = requests.frames.receive(&mut reader), if wants_bytes => {
                if !is_open? {
                    // What has arrived is still answered, so the drain begins with the last frame.
                    (has_ended, is_draining) = (true, pause == Pause::NoFrame);
                    replies.hangup.signal();
                }
            }
            () = waiting.grows(), if pause == Pause::NoRoom => {}
            Some(()) = OptionFuture::from(gives_up_at.map(sleep_until)) => return Ok(()),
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

/// Writes some of `bytes`, and says how many, and whether TLS has passed on all that it was given.
/// It is safe to cancel.
async fn send(writer: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<(usize, bool)> {
    poll_fn(|context| {
        let mut writer = Pin::new(&mut *writer);
        if bytes.is_empty() {
            return writer.poll_flush(context).map_ok(|()| (0, true));
        }
        let sent_bytes = ready!(writer.as_mut().poll_write(context, bytes))?;
        Poll::Ready(Ok((sent_bytes, writer.poll_flush(context)?.is_ready())))
    })
    .await
}

#[derive(Clone, Copy, PartialEq)]
enum Pause {
    NoFrame,
    NoRoom,
    TurnOver,
}

fn start_requests(service: &Service, requests: &mut Requests, replies: &mut Replies) -> Pause {
    if requests.is_empty() && replies.has_room() {
        return Pause::NoFrame;
    }
    let mut stopwatch = service.stopwatch();
    let turn_ends = stopwatch.now + TURN;
    while replies.has_room() {
        if let Some(puts) = requests.next_puts() {
            replies.start_puts(puts, &mut stopwatch).unwrap_or_else(|puts| requests.put_back(puts));
        } else {
            let Some((id, arrival)) = requests.next() else { return Pause::NoFrame };
            replies.start(id, arrival, &mut stopwatch);
        }
        if stopwatch.now >= turn_ends {
            return Pause::TurnOver;
        }
    }
    Pause::NoRoom
}
