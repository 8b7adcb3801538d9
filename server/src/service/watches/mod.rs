//! Watches: streams of the commits to a key or a range.
//!
//! ```text
//! feed ──► history: keeps the commit, and notes it in the inbox of each watcher that it concerns
//!                                                   │
//!                    watcher: takes it from the history when its client has room ──► events
//! ```
//!
//! Commits are kept once, whoever is to read them. So a slow client holds up no writer and takes no
//! memory of its own: it only falls behind, until the history has dropped what it needs next.

mod cursor;
mod history;
mod kept;
#[cfg(test)]
mod tests;
mod watcher;

use std::sync::{Arc, OnceLock};

use tinedb_proto::{Error, ErrorCode, Result, Watch};

use super::Service;
use super::streams::Events;
use crate::Config;
use crate::storage::{Feed, Following};
use cursor::Cursor;
use history::History;
pub(super) use history::TENDING_PERIOD;
use watcher::Watcher;

/// The history may take this part of `--max-memory` at most.
const MEMORY_SHARE: usize = 4;

pub(super) struct Watches {
    history: Arc<History>,
    /// Set by the first watch, so that until then commits pay nothing.
    begun: OnceLock<Begun>,
    /// The id of a history that is this process's own.
    own_id: u64,
}

pub(crate) struct Readings {
    pub(super) watchers: usize,
    pub(super) history_bytes: usize,
}

struct Begun {
    id: u64,
    following: Following,
}

impl Watches {
    pub(super) fn new(config: &Config, secret: [u8; 32]) -> Self {
        let own_id = u64::from_le_bytes(secret.as_chunks().0[0]);
        let limit_bytes = config.watch_history_bytes.min(config.max_memory_bytes / MEMORY_SHARE);
        let history = Arc::new(History::new(limit_bytes, config.max_watchers));
        Self { history, begun: OnceLock::new(), own_id }
    }

    pub(super) fn readings(&self) -> Readings {
        self.history.readings()
    }

    fn begin(&self, feed: &Arc<Feed>, id: u64) -> &Begun {
        self.begun.get_or_init(|| Begun { id, following: self.history.follow(feed) })
    }
}

impl Service {
    pub(super) fn watch(self: &Arc<Self>, watch: &Watch) -> Result<Events> {
        self.check_room()?;
        let cursor = watch.after.as_deref().map(Cursor::parse).transpose()?;
        let Watches { own_id, .. } = self.watches;
        let begun = self.watches.begin(&self.feed, own_id);
        // Under an id that servers share, a cursor may come from one that is ahead of this one.
        let is_foreign = |cursor: Cursor| {
            cursor.history != begun.id
                || (begun.id == own_id && cursor.version > self.store.version())
        };
        if cursor.is_some_and(is_foreign) {
            return Err(history_lost(
                "the cursor is from another server, or from before a restart",
            ));
        }
        Ok(Watcher::start(self, begun, watch, cursor)?.into_events())
    }

    /// Keeps the history from now on, under an `id` that all servers with the same commits at the
    /// same versions share. To be called before any request.
    pub(crate) fn keep_history(&self, id: u64) {
        self.watches.begin(&self.feed, id);
    }

    /// Says that the store came to `version` without the feed, which ends all watches.
    pub(crate) fn restart_history(&self, version: u64) {
        self.watches.history.restart(version);
    }

    /// Does the history's slow work. To be called every [`TENDING_PERIOD`], off the I/O threads.
    pub(super) fn tend_history(&self) {
        self.watches.history.tend(self.memory.gauge.has_room());
    }
}

fn history_lost(cause: &str) -> Error {
    let message = format!("{cause}; watch again without a cursor, and with `initial` to catch up");
    Error::new(ErrorCode::HistoryLost, message)
}
