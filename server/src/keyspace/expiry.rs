//! Deletes keys at their deadlines.
//!
//! Expiry is an ordinary commit, so conflicts, the log and the feed need no rules for it. A sweep
//! makes those commits on time. When it is late, a transaction that meets an overdue key is
//! interrupted (see [`UserKeys`](tinedb_script::UserKeys)), and its request has that key deleted first.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use tinedb_packed::Packed;
use tinedb_stm::{self as stm, Due, Options, Store};
use tokio::sync::{Notify, watch};

use crate::Clock;
use crate::storage::EXPIRY_MARKER;

/// Other commits queue behind each of a sweep's, so those are short.
const KEYS_PER_COMMIT: usize = 128;
/// How soon a sweep comes back for keys that were reserved, and after a failure of the log.
const RESERVED_PAUSE: Duration = Duration::from_millis(10);
const FAILURE_PAUSE: Duration = Duration::from_millis(500);
const COMMITS_PER_TURN: usize = 4;
const REST: Duration = Duration::from_micros(100);

pub(crate) struct Expiry {
    store: Store<Packed>,
    clock: Clock,
    /// Tells the sweeper that a deadline has come nearer, or that a request waits for it.
    alarm: Arc<Notify>,
    /// How many requests have asked for a sweep, and how many of those have had it.
    asked: AtomicU64,
    served: watch::Sender<u64>,
    expired_keys: AtomicU64,
}

impl Expiry {
    /// `store` is still empty.
    pub(crate) fn new(store: &Store<Packed>, clock: &Clock) -> Arc<Self> {
        let alarm = Arc::new(Notify::new());
        let rung = Arc::clone(&alarm);
        store.track_deadlines(Packed::deadline, move || rung.notify_one());
        let (asked, served, expired_keys) = Default::default();
        Arc::new(Self {
            store: store.clone(),
            clock: clock.clone(),
            alarm,
            asked,
            served,
            expired_keys,
        })
    }

    pub(crate) fn expired_keys(&self) -> u64 {
        self.expired_keys.load(Relaxed)
    }

    /// Whether the store may hold a key that is overdue at `now_ms`.
    pub(crate) fn is_behind(&self, now_ms: u64) -> bool {
        self.store.earliest_deadline().is_some_and(|deadline| deadline <= now_ms)
    }

    /// Whether readers see the key deleted, or with a later deadline.
    pub(crate) fn is_gone(&self, (passed, key): &Due) -> bool {
        self.store.get(key).and_then(|it| it.deadline()).is_none_or(|it| it > *passed)
    }

    /// Waits until every key that is due now is deleted, unless it is reserved or the log fails.
    pub(crate) async fn catch_up(&self) {
        let ticket = self.asked.fetch_add(1, SeqCst) + 1;
        self.alarm.notify_one();
        _ = self.served.subscribe().wait_for(|served| *served >= ticket).await;
    }

    /// Deletes those of the keys that are not reserved, and have not been given a later deadline.
    /// Gives the version on which that rests.
    pub(crate) fn delete(&self, due: &[Due]) -> stm::Result<u64> {
        // A try is refused if a key is reserved after it has looked, and the next leaves that key out.
        let mut tries = (0..=due.len()).map(|_| self.try_delete(due));
        let ended = tries.find(|ended| !matches!(ended, Err(stm::Error::WouldWait)));
        ended.unwrap_or_else(|| Ok(self.store.version()))
    }

    fn try_delete(&self, due: &[Due]) -> stm::Result<u64> {
        let free: Vec<_> = due.iter().filter(|(_, key)| !self.store.is_reserved(key)).collect();
        let done = self.store.transact_with(&Options::new().no_wait(true), |txn| {
            let mut count = 0;
            for (passed, key) in &free {
                if txn.get(key)?.and_then(|it| it.deadline()).is_some_and(|it| it <= *passed) {
                    txn.delete(key)?;
                    count += 1;
                }
            }
            if count > 0 {
                txn.delete(EXPIRY_MARKER)?;
            }
            Ok(count)
        })?;
        self.expired_keys.fetch_add(done.value, Relaxed);
        Ok(done.version)
    }

    /// Sweeps whenever a key is due, until this future is dropped.
    pub(crate) async fn keep_sweeping(self: Arc<Self>) {
        let running = Arc::new(());
        loop {
            let (asked, now_ms) = (self.asked.load(SeqCst), self.clock.now_ms());
            // In a cluster only the leader's store is writable.
            let mut has_failed = self.is_behind(now_ms) && !self.store.is_writable();
            if !has_failed && self.is_behind(now_ms) {
                let (expiry, running) = (Arc::clone(&self), Arc::downgrade(&running));
                let sweep = move || expiry.sweep(now_ms, || running.strong_count() > 0);
                has_failed = !matches!(tokio::task::spawn_blocking(sweep).await, Ok(Ok(())));
            }
            self.served.send_replace(asked);
            let next_is_due = async {
                match self.store.earliest_deadline() {
                    _ if has_failed => tokio::time::sleep(FAILURE_PAUSE).await,
                    Some(deadline) if deadline <= now_ms => {
                        tokio::time::sleep(RESERVED_PAUSE).await
                    }
                    Some(deadline) => self.clock.reaches(deadline).await,
                    None => std::future::pending().await,
                }
            };
            tokio::select! {
                () = next_is_due => {}
                () = self.alarm.notified() => {}
            }
        }
    }

    /// Unless a request waits for it, a long sweep rests for a moment after each few commits.
    fn sweep(&self, now_ms: u64, is_running: impl Fn() -> bool) -> stm::Result<()> {
        let mut last = None;
        for commits in (1_usize..).take_while(|_| is_running()) {
            let mut due = self.store.due_keys(now_ms, last.as_ref(), KEYS_PER_COMMIT);
            if due.is_empty() {
                break;
            }
            self.store.prefetch(due.iter().map(|(_, key)| key));
            self.delete(&due)?;
            if commits.is_multiple_of(COMMITS_PER_TURN)
                && self.asked.load(SeqCst) == *self.served.borrow()
            {
                std::thread::sleep(REST);
            }
            last = due.pop();
        }
        Ok(())
    }
}
