//! The one feed of commits: in order, once they are durable, with or without a data folder.
//!
//! The feed has no thread of its own. Whoever makes a commit durable delivers it: the log's thread,
//! or without a data folder the thread that committed.
//!
//! One [`Listener`] gets the writes to its range, from the server's start on. [`Follower`]s come and
//! go, and get every commit. While there is none, a commit outside the listener's range costs nothing.

use std::sync::Arc;

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_stm::{self as stm, Change, Delivery, Options, Range, Store, Widening};

use super::Commit;

/// State that follows a range of keys.
pub(crate) trait Listener: Send + Sync {
    fn range(&self) -> Range;

    /// A part of the range where it needs to hear only of keys that come and go.
    fn counted_range(&self) -> Option<Range> {
        None
    }

    /// Called for each key that the range holds when the feed starts, and then for each write. Calls
    /// never overlap, and they may come on an I/O thread, so they must be quick.
    fn changed(&self, key: &[u8], value: Option<&Packed>, was_present: bool);
}

/// State that follows all commits.
pub(crate) trait Follower: Send + Sync {
    /// Called for each commit after [`Following::since`], and perhaps for a few before it or after
    /// the `Following` is dropped. Calls never overlap. They may come on an I/O thread, so they must
    /// be quick however large the commit is, and they must commit nothing.
    fn committed(&self, commit: &Commit);
}

/// A follower's subscription, which ends when this is dropped.
pub(crate) struct Following {
    feed: Arc<Feed>,
    follower: Arc<dyn Follower>,
    widening: Widening<Packed>,
}

pub(crate) struct Feed {
    commits: stm::Feed<Packed>,
    listener: Arc<dyn Listener>,
    keys_at_start: i64,
    /// Replaced rather than changed, so that no lock is held while a follower runs.
    followers: Mutex<Arc<[Arc<dyn Follower>]>>,
}

impl Feed {
    /// Tells `listener` what its range holds now. No transaction may be running.
    pub(crate) fn start(store: &Store<Packed>, listener: Arc<dyn Listener>) -> Arc<Self> {
        let commits = store.attach_feed(&listener.range());
        listener.counted_range().iter().for_each(|range| commits.ignore_overwrites(range));
        let mut snapshot = store.begin(&Options::new().read_only(true));
        let (mut cursor, mut keys_at_start) = (snapshot.scan(listener.range()), 0);
        while let Some((key, value)) = cursor.next(&mut snapshot).expect("nothing interrupts it") {
            listener.changed(&key, Some(&value), false);
            keys_at_start += 1;
        }
        Arc::new(Self { commits, listener, keys_at_start, followers: Mutex::default() })
    }

    /// Like `start`, for a store without a log: each committer delivers, whoever it is.
    pub(crate) fn start_without_log(
        store: &Store<Packed>,
        listener: Arc<dyn Listener>,
    ) -> Arc<Self> {
        let feed = Self::start(store, listener);
        let rung = Arc::downgrade(&feed);
        feed.commits.set_alarm(move || rung.upgrade().iter().for_each(|feed| feed.deliver()));
        feed
    }

    /// Subscribes `follower`. This calls no follower and waits for none.
    pub(crate) fn follow(self: &Arc<Self>, follower: Arc<dyn Follower>) -> Following {
        let mut followers = self.followers.lock();
        *followers = followers.iter().chain([&follower]).cloned().collect();
        drop(followers);
        Following { feed: Arc::clone(self), follower, widening: self.commits.widen() }
    }

    /// Hands over the durable commits, or leaves them to a thread that is doing so.
    #[inline]
    pub(crate) fn deliver(&self) {
        self.commits.deliver(|delivery| self.tell(delivery));
    }

    /// Returns once the listener knows every commit that has been acknowledged. Gives the number of
    /// keys in its range, counted as the store counts its own: with commits that are not yet durable.
    pub(crate) fn catch_up(&self) -> i64 {
        self.keys_at_start + self.commits.catch_up(|delivery| self.tell(delivery))
    }

    fn tell(&self, Delivery { changes, whole, .. }: Delivery<'_, Packed>) {
        for Change { key, value, was_present, .. } in changes {
            self.listener.changed(key, value.as_ref(), *was_present);
        }
        if let Some(entry) = whole {
            let (commit, followers) = (Commit::new(entry, changes), self.followers.lock().clone());
            followers.iter().for_each(|follower| follower.committed(&commit));
        }
    }
}

impl Following {
    /// The follower gets every commit after this version, which is ordered but may not be durable yet.
    pub(crate) fn since(&self) -> u64 {
        self.widening.since()
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let mut followers = self.feed.followers.lock();
        let mut rest = followers.to_vec();
        if let Some(own) = rest.iter().position(|it| Arc::ptr_eq(it, &self.follower)) {
            rest.remove(own);
        }
        *followers = rest.into();
    }
}
