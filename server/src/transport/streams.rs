//! A stream of events as either transport sends it: never silent for long, and safe from panics.

use std::pin::pin;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt};
use tinedb_proto::{Reply, Result};
use tokio::time::timeout;

use super::panics::contain_future;
use crate::service::Events;

/// So that a client can tell a quiet stream from a lost one, and no proxy takes it for idle.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);

/// How long a shutdown waits for a client to take its last events. It can resume, so it loses none.
pub(super) const PARTING_TIME: Duration = Duration::from_secs(1);

/// Each item is an `Event`, or `Done` as a sign of life. An error is the last.
pub(super) type Beats = BoxStream<'static, Result<Reply>>;

pub(super) fn with_signs_of_life(events: Events) -> Beats {
    let step = |events: Option<Events>| async {
        let mut events = events?;
        let next = contain_future(pin!(timeout(LONGEST_SILENCE, events.next()))).await;
        let reply = match next {
            Ok(Ok(event)) => event?.map(|event| Reply::Event(Box::new(event))),
            Ok(Err(_)) => Ok(Reply::Done),
            Err(panic) => Err(panic),
        };
        let goes_on = reply.is_ok();
        Some((reply, goes_on.then_some(events)))
    };
    stream::unfold(Some(events), step).boxed()
}
