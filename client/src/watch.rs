//! Follows the commits to a key or a range.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::{Stream, StreamExt};
use tinedb_proto::{Action, Event, Position};

use crate::stream::{Events, Received, subscribe};
use crate::{Change, Changes, Client, Error, Item, Result, Text, Watch};

/// The commits to a key or a range: each one once, whole and in order.
///
/// It has a connection of its own, and resumes by itself when that breaks. It fails with
/// `history_lost` if the server has restarted, or if it has fallen too far behind. As a [`Stream`] it
/// ends only after an error. Dropping it ends the watch.
pub struct Watcher {
    events: Events,
    initial: Vec<Item>,
    position: Position,
    /// The first parts of a commit that takes several events.
    begun: Vec<Change>,
}

impl Client {
    /// Starts a watch. Every commit after this returns is in it.
    ///
    /// ```no_run
    /// # async fn example(db: tinedb_client::Client) -> tinedb_client::Result<()> {
    /// let mut seats = db.watch(tinedb_client::Watch::prefix("seat:")).await?;
    /// loop {
    ///     for change in seats.next().await?.changes {
    ///         println!("{} is now {:?}", change.key, change.value);
    ///     }
    /// }
    /// # }
    /// ```
    pub async fn watch(&self, watch: Watch) -> Result<Watcher> {
        let mut events = subscribe(self, Action::Watch(Box::new(watch))).await?;
        let mut initial = Vec::new();
        loop {
            match events.next().await.ok_or(Error::Disconnected)?? {
                Received::Event(Event::Items(items)) => initial.extend(items),
                Received::Event(Event::Ready(position)) => {
                    return Ok(Watcher { events, initial, position, begun: Vec::new() });
                }
                Received::Event(_) => return Err(Error::wrong_reply()),
                Received::Break => initial.clear(),
            }
        }
    }
}

impl Watcher {
    /// What the range held when the watch began, if [`Watch::initial`] asked for that.
    pub fn take_initial(&mut self) -> Vec<Item> {
        std::mem::take(&mut self.initial)
    }

    /// Waits for the next commit, which always has a cursor. No commit is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<Changes> {
        StreamExt::next(self).await.ok_or(Error::Disconnected)?
    }

    /// The version up to which it has given every commit.
    pub fn version(&self) -> u64 {
        self.position.version
    }

    /// With [`Watch::after`], this starts another watch where this one is now.
    pub fn cursor(&self) -> &Text {
        &self.position.cursor
    }

    /// Gives a commit once it is whole.
    fn take_in(&mut self, received: Received) -> Option<Changes> {
        match received {
            Received::Event(Event::Commit(mut commit)) => {
                let Some(cursor) = commit.cursor.clone() else {
                    self.begun.append(&mut commit.changes);
                    return None;
                };
                commit.changes.splice(..0, std::mem::take(&mut self.begun));
                self.position = Position::new(commit.version, cursor);
                return Some(commit);
            }
            Received::Event(Event::Ready(at) | Event::Progress(at)) => self.position = at,
            Received::Event(_) => {}
            Received::Break => self.begun.clear(),
        }
        None
    }
}

impl Stream for Watcher {
    type Item = Result<Changes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        while let Some(received) = ready!(self.events.poll_next_unpin(context)) {
            if let Some(commit) = self.take_in(received?) {
                return Poll::Ready(Some(Ok(commit)));
            }
        }
        Poll::Ready(None)
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watcher").field("position", &self.position).finish_non_exhaustive()
    }
}
