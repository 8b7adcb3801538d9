//! Counts how often the tests take each rare path, so that a checker can fail if it never did.

/// A path that small or quiet workloads do not take.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Path {
    /// A large commit was ordered ahead of its write-back.
    LargeCommit,
    /// A read or a write of one key found it in the backlog.
    KeyFromBacklog,
    /// A scan found a chunk of the backlog in its way.
    ChunkFromBacklog,
    /// A large commit had to finish the one before.
    BacklogAhead,
    /// A read was stale because of a write that was still in the backlog.
    ConflictWithBacklog,
    /// A span was checked against the trail, and not box by box.
    SpanAgainstTrail,
    /// A walk passed a subtree of deleted keys without entering it.
    AbsentSubtree,
    /// A deleted key that still had its box got a value again.
    Revival,
    /// New keys went into a leaf as was worked out before the editor's turn.
    DraftedLeaf,
    /// Another helper had inserted the same new key.
    InsertedTwice,
    /// A part's writes were placed as a stretch.
    Stretch,
    /// A stretch was cut in two to make room for another.
    StretchCut,
    /// A timeline began to filter the keys of its stretches.
    StretchesFiltered,
    /// A read found its key in a scattered stretch that was not indexed.
    LooseFoundBySearch,
    /// Such a stretch was indexed after all.
    LooseIndexedLate,
    /// Overlapping writes were merged in several tasks.
    SharedMerge,
    /// A scan jumped over keys that its transaction had deleted.
    GapSkipped,
    /// A repair that lost was followed by another, without a reservation.
    CatchUpRound,
    /// A run ended because one of its futures waits for a change.
    WaitInFuture,
    /// Waiters slept on after a write, since what they saw is the same again.
    WaiterSpared,
}

#[cfg(not(test))]
impl Path {
    #[inline(always)]
    pub fn take(self) {}
}

#[cfg(test)]
mod counts {
    use std::cell::Cell;
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use super::Path;

    static BY_ANY_THREAD: AtomicU32 = AtomicU32::new(0);

    thread_local! {
        static BY_THIS_THREAD: Cell<u32> = const { Cell::new(0) };
    }

    // The model tests ask about one thread, and the crate's own tests about all.
    #[allow(dead_code)]
    impl Path {
        pub fn take(self) {
            BY_ANY_THREAD.fetch_or(self.bit(), Relaxed);
            BY_THIS_THREAD.set(BY_THIS_THREAD.get() | self.bit());
        }

        pub fn was_taken(self) -> bool {
            BY_ANY_THREAD.load(Relaxed) & self.bit() != 0
        }

        /// The bits of the paths that this thread took.
        pub fn taken_here() -> u32 {
            BY_THIS_THREAD.get()
        }

        pub fn bit(self) -> u32 {
            1 << self as u32
        }
    }
}
