//! The recent commits, and for each watcher which of them it has yet to read.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tinedb_proto::{Error, ErrorCode, Result, Text};
use tinedb_stm::Range;

use super::kept::{Kept, Queue};
use super::{Readings, history_lost};
use crate::keyspace::system::user_keys;
use crate::storage::{Commit, Feed, Follower, Following, Interests};

pub(in crate::service) const TENDING_PERIOD: Duration = Duration::from_millis(250);
/// A commit that does not fit is still kept for this many periods, for the watchers that keep up.
const GRACE_PERIODS: usize = 12;
/// An inbox that would list more commits than this has its watcher search the history instead.
const MOST_MARKS: usize = 32;
/// These bound how long the lock is held.
const MOST_SEARCHED: u64 = 256;
const MOST_DROPPED: usize = 4096;

pub(super) struct History {
    limit_bytes: usize,
    max_watchers: usize,
    user_keys: Range,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    queue: Queue,
    bytes: usize,
    /// The queue has every commit after this version that changed a user's key.
    floor: u64,
    /// The newest version that the feed has brought.
    version: u64,
    interests: Interests<u64>,
    inboxes: HashMap<u64, Inbox>,
    last_id: u64,
    /// For `tend`: the large commits that it has yet to weigh, and those that it has yet to free.
    unweighed: Vec<u64>,
    spent: Vec<Kept>,
    /// Where the queue ended at each of the last calls of `tend`.
    ends: VecDeque<u64>,
}

/// The serial numbers of the commits that a watcher has yet to read.
#[derive(Default)]
struct Inbox {
    marks: VecDeque<u64>,
    /// After the marks, any commit from this one on may concern the watcher.
    search_from: Option<u64>,
    has_gap: bool,
    waker: Option<Waker>,
}

/// A watcher's place in the history. Dropping it frees the place.
pub(super) struct Reader {
    history: Arc<History>,
    id: u64,
    /// Set if `range` holds just this key, which is quicker to look up.
    key: Option<Text>,
    pub(super) range: Range,
}

impl History {
    pub(super) fn new(limit_bytes: usize, max_watchers: usize) -> Self {
        Self { limit_bytes, max_watchers, user_keys: user_keys(), state: Mutex::default() }
    }

    pub(super) fn follow(self: &Arc<Self>, feed: &Arc<Feed>) -> Following {
        let mut state = self.state.lock();
        let following = feed.follow(Arc::clone(self) as _);
        (state.floor, state.version) = (following.since(), following.since());
        following
    }

    pub(super) fn restart(&self, version: u64) {
        let mut state = self.state.lock();
        (state.floor, state.version) = (version, version);
        for inbox in state.inboxes.values_mut() {
            inbox.has_gap = true;
            inbox.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    pub(super) fn readings(&self) -> Readings {
        let state = self.state.lock();
        Readings { watchers: state.inboxes.len(), history_bytes: state.bytes }
    }

    /// A reader of the commits to `range` that come after the version `after`, or else from now on.
    pub(super) fn reader(
        self: &Arc<Self>,
        key: Option<Text>,
        range: Range,
        after: Option<u64>,
    ) -> Result<Reader> {
        let mut state = self.state.lock();
        if after.is_some_and(|version| version < state.floor) {
            return Err(history_lost(
                "the cursor is older than the changes that `tinedb serve --watch-history` keeps",
            ));
        }
        if state.inboxes.len() >= self.max_watchers {
            let message = format!(
                "{} watches are open, which is the limit; watch again later, or raise `tinedb \
                 serve --max-watchers`",
                self.max_watchers
            );
            return Err(Error::new(ErrorCode::Overloaded, message));
        }
        state.last_id += 1;
        let (id, search_from) = (state.last_id, after.map(|it| state.queue.first_after(it)));
        state.inboxes.insert(id, Inbox { search_from, ..Inbox::default() });
        match &key {
            Some(key) => state.interests.add_key(key.as_bytes(), id),
            None => state.interests.add_range(&range, id),
        }
        Ok(Reader { history: Arc::clone(self), id, key, range })
    }

    /// Weighs and frees large commits, and brings the history down to its limit. While memory is
    /// full it halves the history, which may be all that holds the values of deleted keys.
    pub(super) fn tend(&self, has_room: bool) {
        let unweighed = std::mem::take(&mut self.state.lock().unweighed);
        for serial in unweighed {
            let large = self.state.lock().queue.get(serial).cloned();
            let bytes = large.map_or(0, |large| large.weigh());
            let state = &mut *self.state.lock();
            if let Some(large) = state.queue.get_mut(serial) {
                large.bytes += bytes;
                state.bytes += bytes;
            }
        }

        let mut state = self.state.lock();
        let end = state.queue.serials().end;
        state.ends.push_back(end);
        let has_waited = state.ends.len() > GRACE_PERIODS;
        let grace_from = state.ends.pop_front_if(|_| has_waited).unwrap_or(0);
        let aim_bytes = if has_room { self.limit_bytes } else { state.bytes / 2 };
        let is_due = |state: &State, oldest: &Kept| {
            self.is_left_behind(state, oldest)
                || (state.bytes > aim_bytes && state.queue.serials().start < grace_from)
        };
        while state.drop_oldest(MOST_DROPPED, is_due) == MOST_DROPPED {
            parking_lot::MutexGuard::bump(&mut state);
        }
        let unused: Vec<_> = state.spent.extract_if(.., |large| !large.is_in_use()).collect();
        drop(state);
        drop(unused);
    }

    /// Whether the commits after `oldest` fill the history by themselves.
    fn is_left_behind(&self, state: &State, oldest: &Kept) -> bool {
        state.bytes - oldest.bytes > self.limit_bytes
    }
}

impl Follower for History {
    fn committed(&self, commit: &Commit) {
        let kept = Kept::of(commit, &self.user_keys);
        let mut guard = self.state.lock();
        let state = &mut *guard;
        if commit.version() <= state.version {
            return;
        }
        state.version = commit.version();
        let Some(kept) = kept else { return };

        let (serial, bytes) = (state.queue.serials().end, kept.bytes);
        if kept.is_large() {
            state.unweighed.push(serial);
        }
        state.queue.push(kept);
        state.bytes += bytes;
        if state.bytes > self.limit_bytes {
            // About as many as can make room for this one. `tend` drops the rest.
            let most = (2 + bytes / size_of::<Kept>()).min(MOST_DROPPED);
            state.drop_oldest(most, |state, oldest| self.is_left_behind(state, oldest));
        }

        let mut wakers = SmallVec::<[Waker; 4]>::new();
        state.interests.matching(commit, |id| {
            wakers.extend(state.inboxes.get_mut(&id).and_then(|inbox| inbox.add(serial)));
        });
        drop(guard);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl State {
    /// Gives how many commits it dropped.
    fn drop_oldest(&mut self, most: usize, is_due: impl Fn(&Self, &Kept) -> bool) -> usize {
        for dropped in 0..most {
            let oldest = self.queue.get(self.queue.serials().start);
            if !oldest.is_some_and(|oldest| is_due(self, oldest)) {
                return dropped;
            }
            let oldest = self.queue.pop().expect("it was just seen");
            (self.floor, self.bytes) = (self.floor.max(oldest.version), self.bytes - oldest.bytes);
            if oldest.is_large() {
                self.spent.push(oldest);
            }
        }
        most
    }
}

impl Inbox {
    /// Gives whom to wake.
    fn add(&mut self, serial: u64) -> Option<Waker> {
        match self.search_from {
            None if self.marks.len() < MOST_MARKS => self.marks.push_back(serial),
            None => self.search_from = Some(serial),
            Some(_) => {}
        }
        self.waker.take()
    }
}

impl Reader {
    /// The next commit that writes the range.
    pub(super) fn poll_next(&self, context: &Context<'_>) -> Poll<Result<Kept>> {
        let State { queue, inboxes, .. } = &mut *self.history.state.lock();
        let inbox = inboxes.get_mut(&self.id).expect("a reader has an inbox");
        let lost = || {
            history_lost(
                "the watch fell further behind than the changes that `tinedb serve \
                 --watch-history` keeps",
            )
        };
        if inbox.has_gap {
            return Poll::Ready(Err(lost()));
        }
        if let Some(serial) = inbox.marks.pop_front() {
            return Poll::Ready(queue.get(serial).cloned().ok_or_else(lost));
        }
        if let Some(first) = inbox.search_from.take() {
            for serial in first..queue.serials().end {
                let Some(kept) = queue.get(serial) else { return Poll::Ready(Err(lost())) };
                if serial - first == MOST_SEARCHED {
                    inbox.search_from = Some(serial);
                    context.waker().wake_by_ref();
                    return Poll::Pending;
                }
                if kept.writes_in(&self.range).next().is_some() {
                    inbox.search_from = Some(serial + 1);
                    return Poll::Ready(Ok(kept.clone()));
                }
            }
        }
        inbox.waker = Some(context.waker().clone());
        Poll::Pending
    }

    /// The version up to which it has read all that concerns it, unless it has more to read.
    pub(super) fn progress(&self) -> Option<u64> {
        let state = self.history.state.lock();
        let Inbox { marks, search_from, has_gap, .. } = &state.inboxes[&self.id];
        (marks.is_empty() && search_from.is_none() && !has_gap).then_some(state.version)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.history.state.lock();
        state.inboxes.remove(&self.id);
        match &self.key {
            Some(key) => state.interests.remove_key(key.as_bytes(), self.id),
            None => state.interests.remove_range(&self.range, self.id),
        }
    }
}
