//! The versioned memory: boxes, snapshots, the commit and the collector. It knows nothing of futures.
//!
//! A snapshot at version *s* sees, for each key, the newest version written at or before *s*:
//!
//! ```text
//!   box "a" ── head ──▶ 9: 70 ──▶ 5: 60 ──▶ (base: 50)     snapshots 3, 6 and 9 see 50, 60 and 70
//!   box "b" ── head ──▶ (base: 10)                         compact: every snapshot sees 10
//! ```
//!
//! Commits take their versions from one queue and are written back in that order, so the state at
//! each version is that of a serial history, and a snapshot taken after a commit returns includes it.
//!
//! | Module | Job |
//! |---|---|
//! | `vbox` | one key's versions |
//! | `tree`, `table`, `index` | finding boxes in order, by hash, and both together |
//! | `order`, `registry`, `snapshot` | versions, which of them are in use, and reading at one |
//! | `reads`, `footprint`, `writes`, `write_set` | what a transaction hands to the commit |
//! | `queue`, `commit` | ordering commits and applying them |
//! | `backlog`, `latest` | writing a large commit back after it is ordered |
//! | `validation`, `stamps`, `trail` | checking a commit's reads, and two shortcuts for that |
//! | `reservations`, `backdating` | two ways past a conflict |
//! | `logging`, `tap` | handing commits to a log, and to a feed |
//! | `deadlines` | which keys are due to expire |
//! | `collector` | freeing what no snapshot can see |
//! | `paths`, `pause` | how tests count rare paths, and stop a thread in mid-commit |

mod backdating;
mod backlog;
mod collector;
mod commit;
mod deadlines;
mod footprint;
mod index;
mod latest;
mod logging;
mod order;
mod paths;
mod queue;
mod reads;
mod registry;
mod reservations;
mod snapshot;
mod stamps;
mod table;
mod tap;
mod trail;
mod tree;
mod validation;
mod vbox;
mod write_set;
mod writes;

#[cfg(test)]
pub(crate) mod pause;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use self::backdating::ReadMarks;
use self::backlog::Backlogs;
pub(crate) use self::backlog::WriteBack;
pub(crate) use self::commit::{Proposal, Refusal};
pub(crate) use self::deadlines::Deadlines;
pub use self::deadlines::Due;
pub(crate) use self::footprint::Footprint;
use self::index::Index;
pub use self::logging::Entry;
use self::logging::Outbox;
use self::order::Ticket;
pub(crate) use self::order::Version;
pub(crate) use self::paths::Path;
use self::queue::Queue;
pub(crate) use self::reads::{KeyList, Reads, SharedReads};
use self::registry::Registry;
use self::reservations::Reservations;
pub(crate) use self::reservations::{Claim, Intent, Reservation, WakerId};
pub(crate) use self::snapshot::Snapshot;
use self::stamps::Stamps;
pub use self::tap::Change;
pub(crate) use self::tap::Posting;
use self::tap::Tap;
pub(crate) use self::trail::Follower;
use self::trail::Trail;
pub(crate) use self::write_set::{Piece, WriteSet, find, places_in};
pub(crate) use self::writes::{Write, Writes};
use crate::key::Probe;
use crate::sync::{AtomicI64, AtomicU64};

/// What a box can hold. Values that compare equal must be interchangeable, because a future's read
/// still holds if it would now return an equal value. Every read clones, so keep that cheap.
pub trait Value: Clone + PartialEq + Send + Sync + 'static {}

impl<T: Clone + PartialEq + Send + Sync + 'static> Value for T {}

/// All the state that transactions share.
pub(crate) struct Memory<V: Value> {
    index: Index<V>,
    registry: Registry,
    queue: Queue<V>,
    backlogs: Backlogs<V>,
    trail: Trail,
    /// For each key, a version at least as new as its last write. Raised during write-back.
    written: Stamps,
    reservations: Reservations,
    outbox: Outbox<V>,
    tap: Tap<V>,
    /// Present only if commits may be backdated.
    read_marks: Option<ReadMarks>,
    /// Written by the collector after each round.
    old_versions: AtomicU64,
    /// Changed by whichever helper installs a version, so it may lag a commit by a moment.
    live_keys: CachePadded<AtomicI64>,
}

/// Shares a [`Memory`]. Every snapshot clones one, so threads have references of their own, whose
/// counts are on different cache lines.
pub(crate) struct MemoryRef<V: Value>(Arc<CachePadded<Arc<Memory<V>>>>);

impl<V: Value> MemoryRef<V> {
    /// A reference with a count of its own.
    pub fn new(memory: &Arc<Memory<V>>) -> Self {
        Self(Arc::new(CachePadded::new(Arc::clone(memory))))
    }
}

impl<V: Value> Clone for MemoryRef<V> {
    #[inline]
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V: Value> Deref for MemoryRef<V> {
    type Target = Memory<V>;

    #[inline]
    fn deref(&self) -> &Memory<V> {
        &self.0
    }
}

impl<V: Value> Memory<V> {
    pub fn new(backdating: bool) -> Self {
        Self {
            index: Index::new(),
            registry: Registry::new(),
            queue: Queue::new(),
            backlogs: Backlogs::new(),
            trail: Trail::new(),
            written: Stamps::new(),
            reservations: Reservations::default(),
            outbox: Outbox::new(),
            tap: Tap::new(),
            read_marks: backdating.then(ReadMarks::new),
            old_versions: AtomicU64::new(0),
            live_keys: CachePadded::new(AtomicI64::new(0)),
        }
    }

    /// The newest version that is ordered.
    pub fn version(&self) -> Version {
        self.registry.clock()
    }

    #[inline]
    pub fn deadlines(&self) -> &Deadlines<V> {
        &self.index.deadlines
    }

    /// Whether a transaction has reserved `key` at this moment.
    pub fn is_reserved(&self, key: Probe<'_>) -> bool {
        self.reservations.cover(key)
    }

    pub fn live_keys(&self) -> u64 {
        self.live_keys.load(Relaxed).max(0) as u64
    }
}
