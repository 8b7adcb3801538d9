//! Tries the addresses of a name in turn, without waiting for a silent one to time out.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};

/// How long an address has to itself. RFC 8305 recommends this delay.
const HEAD_START: Duration = Duration::from_millis(250);

/// The first `attempt` to succeed, or else the last error. The next attempt starts when one fails
/// or has had its head start, which is shortened if need be so that all start well within `limit`.
pub(crate) async fn first_to_answer<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    limit: Duration,
    attempt: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let head_start = HEAD_START.min(limit / 2 / addresses.len().max(1) as u32);
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut last_error = io::Error::other("the name has no address");
    loop {
        attempts.extend(untried.next().map(&attempt));
        tokio::select! {
            biased;
            ended = attempts.next() => match ended {
                Some(Ok(answer)) => return Ok(answer),
                Some(Err(error)) => last_error = error,
                None => return Err(last_error),
            },
            () = tokio::time::sleep(head_start), if untried.len() > 0 => {}
        }
    }
}
