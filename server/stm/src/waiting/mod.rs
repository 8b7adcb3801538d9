//! Waking a transaction when something that it read has changed.
//!
//! A waiter *registers* its reads and then looks at the store again; the feed publishes a commit and
//! then looks for waiters. Both look under one lock, so either the commit finds the waiter, or the
//! waiter finds the commit.
//!
//! | Module | Job |
//! |---|---|
//! | `target`, `board` | a read set as keys and ranges, and finding those that a commit wrote |
//! | `seen` | what a waiter saw there, so that it needs no snapshot |
//! | `lines` | whose turn it is, when one commit concerns many waiters |
//! | `tripwire` | telling a live transaction which of its parts are out of date |

mod board;
mod lines;
mod seen;
mod target;
mod tripwire;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use self::board::Board;
use self::lines::{Lines, Rank};
use self::seen::Seen;
use self::target::Target;
use self::tripwire::Trigger;
pub(crate) use self::tripwire::{Alarm, Tripwire};
use crate::memory::{Entry, MemoryRef, Reads, Snapshot, Value};
use crate::sync::Mutex;

/// The transactions of one store that wait for a change. Clones share them.
///
/// Give [`Waiters::committed`] every commit of a [widened](crate::Feed::widen) feed, from before
/// the first registration on.
#[derive(Clone)]
pub struct Waiters<V: Value>(Arc<Shared<V>>);

struct Shared<V: Value> {
    memory: MemoryRef<V>,
    lines: Mutex<Lines<V>>,
    tripwires: Mutex<Board<Arc<Trigger>>>,
}

/// All that a transaction read before it began to wait, its futures included. It comes from
/// [`Control::take_reads`](crate::Control::take_reads), and holds a snapshot until it is registered.
pub struct ReadSet<V: Value> {
    pub(crate) snapshot: Arc<Snapshot<V>>,
    pub(crate) reads: Reads,
}

/// When a transaction first waited, relative to the others. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seniority(u64);

/// A registered transaction. As a future, it is ready when the transaction should run again.
///
/// From then on it has the *turn*: others that the same change concerns sleep on until it is
/// dropped, and for longer if the change is gone by then. So drop it after that run.
#[must_use]
pub struct Waiter<V: Value> {
    waiters: Waiters<V>,
    rank: Rank,
}

impl<V: Value> Waiters<V> {
    pub(crate) fn new(memory: &MemoryRef<V>) -> Self {
        let (lines, tripwires) = Default::default();
        Self(Arc::new(Shared { memory: memory.clone(), lines, tripwires }))
    }

    /// Starts a wait, which is over at once if `read` is out of date already. A transaction that
    /// has waited before keeps its place by passing its `seniority`.
    pub fn register(&self, read: ReadSet<V>, seniority: Option<Seniority>) -> Waiter<V> {
        let ReadSet { snapshot, reads } = read;
        let sightings = Seen::capture(Target::all_of(&reads), &snapshot);
        let unkept: Vec<_> = (sightings.iter().filter(|(_, seen)| !seen.has_entries()))
            .map(|(target, _)| target.clone())
            .collect();
        let (memory, version) = (&self.0.memory, snapshot.version());
        let rank = self.with_lines(|lines| lines.add(sightings, version, seniority, memory));

        // This may look at millions of boxes, so it is done outside the lock.
        if !unkept.is_empty() {
            let now = Snapshot::new(memory);
            if !unkept.iter().all(|target| target.is_as_in(&now, &snapshot)) {
                self.with_lines(|lines| lines.overtake(rank, memory));
            }
        }
        Waiter { waiters: self.clone(), rank }
    }

    /// Wakes those whom `commit` concerns. It may come twice, and any time after it is published.
    pub fn committed(&self, commit: &Entry<V>) {
        self.with_lines(|lines| lines.committed(commit, &self.0.memory));
        let triggers: Vec<_> = {
            let board = self.0.tripwires.lock();
            let written = board.written_by(commit).into_iter();
            written.filter_map(|id| Some(Arc::clone(board.get(id)?.1))).collect()
        };
        triggers.iter().for_each(|trigger| trigger.committed(commit));
    }

    /// Looks at every waiter again, after a journal has undone commits. A waiter may have seen
    /// those, and no feed delivers them or their undoing.
    pub(crate) fn review_all(&self) {
        self.with_lines(|lines| lines.review_all(&self.0.memory));
    }

    /// Does `work` under the lock, and wakes tasks only after that.
    fn with_lines<T>(&self, work: impl FnOnce(&mut Lines<V>) -> T) -> T {
        let mut lines = self.0.lines.lock();
        let (result, woken) = (work(&mut lines), lines.take_woken());
        drop(lines);
        woken.into_iter().for_each(Waker::wake);
        result
    }
}

impl<V: Value> Waiter<V> {
    /// Its place among the waiters.
    pub fn seniority(&self) -> Seniority {
        self.rank.seniority
    }
}

impl<V: Value> Future for Waiter<V> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.waiters.0.lines.lock().poll_turn(self.rank, context.waker())
    }
}

impl<V: Value> Drop for Waiter<V> {
    fn drop(&mut self) {
        self.waiters.with_lines(|lines| lines.remove(self.rank, &self.waiters.0.memory));
    }
}
