//! Follows the result of a read-only procedure.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::{Stream, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_proto::{Action, Event, LiveResult};

use crate::ops::arguments;
use crate::results::decode;
use crate::stream::{Events, Received, subscribe};
use crate::{Client, Error, Result, ServerError, Stats, Text, Value};

/// A procedure's result, at once and then whenever it has changed.
///
/// It has a connection of its own, and starts again by itself when that breaks. As a [`Stream`] it
/// ends only after an error. Dropping it ends the procedure.
pub struct Live<T> {
    events: Events,
    /// The last result, which a new connection repeats.
    last: Option<Value>,
    result: PhantomData<fn() -> T>,
}

/// One result of a [`Live`] procedure.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Update<T> {
    /// What the procedure returned.
    pub result: T,
    /// The version of the store that it read.
    pub version: u64,
    /// What this run took.
    pub stats: Stats,
}

impl Client {
    /// Keeps the stored, read-only `function` running. `args` is as for [`call`](Self::call).
    pub async fn live<T: DeserializeOwned>(
        &self,
        function: impl Into<Text>,
        args: impl Serialize,
    ) -> Result<Live<T>> {
        let args = arguments(args).map_err(Error::encode)?;
        let events = subscribe(self, Action::Live { function: function.into(), args }).await?;
        Ok(Live { events, last: None, result: PhantomData })
    }
}

impl<T: DeserializeOwned> Live<T> {
    /// Waits for the next result. Nothing is lost if this is cancelled.
    ///
    /// The inner error is a failure of the procedure, which runs again when what it read changes.
    /// The outer one is the end of the stream, or a result that is no `T`.
    pub async fn next(&mut self) -> Result<Result<Update<T>, ServerError>> {
        StreamExt::next(self).await.ok_or(Error::Disconnected)?
    }
}

impl<T: DeserializeOwned> Stream for Live<T> {
    type Item = Result<Result<Update<T>, ServerError>>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(received) = ready!(self.events.poll_next_unpin(context)) {
            match received? {
                Received::Event(Event::Result(LiveResult { version, result, stats, .. }))
                    if self.last.as_ref() != Some(&result) =>
                {
                    let update =
                        decode(&result).map(|result| Ok(Update { result, version, stats }));
                    self.last = Some(result);
                    return Poll::Ready(Some(update));
                }
                Received::Event(Event::Failure(error)) => {
                    self.last = None;
                    return Poll::Ready(Some(Ok(Err(error))));
                }
                Received::Event(_) | Received::Break => {}
            }
        }
        Poll::Ready(None)
    }
}

impl<T> fmt::Debug for Live<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Live").finish_non_exhaustive()
    }
}
