//! The one feed of commits: in order, once they are durable, with or without a data folder.
//!
//! The feed has no thread of its own. Whoever makes a commit durable delivers it: the log's thread,
//! or without a data folder the thread that committed.

use std::sync::Arc;

use tinedb_proto::Value;
use tinedb_stm::{self as stm, Change, Options, Range, Store};

/// State that follows a range of keys.
pub(crate) trait Listener: Send + Sync {
    fn range(&self) -> Range;

    /// Called for each key that the range holds when the feed starts, and then for each write. Calls
    /// never overlap, and they may come on an I/O thread, so they must be quick.
    fn changed(&self, key: &[u8], value: Option<&Value>, was_present: bool);
}

pub(crate) struct Feed {
    commits: stm::Feed<Value>,
    listener: Arc<dyn Listener>,
    keys_at_start: i64,
}

impl Feed {
    /// Tells `listener` what its range holds now. No transaction may be running.
    pub(crate) fn start(store: &Store<Value>, listener: Arc<dyn Listener>) -> Arc<Self> {
        let commits = store.attach_feed(&listener.range());
        let mut snapshot = store.begin(&Options::new().read_only(true));
        let (mut cursor, mut keys_at_start) = (snapshot.scan(listener.range()), 0);
        while let Some((key, value)) = cursor.next(&mut snapshot).expect("nothing interrupts it") {
            listener.changed(&key, Some(&value), false);
            keys_at_start += 1;
        }
        Arc::new(Self { commits, listener, keys_at_start })
    }

    /// Hands the durable commits to the listener, or leaves them to a thread that is doing so.
    #[inline]
    pub(crate) fn deliver(&self) {
        self.commits.deliver(|_, changes| self.tell(changes));
    }

    /// Returns once the listener knows every commit that has been acknowledged. Gives the number of
    /// keys in its range, counted as the store counts its own: with commits that are not yet durable.
    pub(crate) fn catch_up(&self) -> i64 {
        self.keys_at_start + self.commits.catch_up(|_, changes| self.tell(changes))
    }

    fn tell(&self, changes: &[Change<Value>]) {
        for Change { key, value, was_present, .. } in changes {
            self.listener.changed(key, value.as_ref(), *was_present);
        }
    }
}
