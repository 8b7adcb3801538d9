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
//! | `registry`, `snapshot` | which versions are in use, and reading at one |
//! | `reads`, `writes` | what a transaction hands to the commit |
//! | `queue`, `commit`, `validation` | ordering commits, writing them back, and checking their reads |
//! | `reservations`, `backdating` | two ways past a conflict |
//! | `logging`, `tap` | handing commits to a log, and to a feed |
//! | `collector` | freeing what no snapshot can see |

mod backdating;
mod collector;
mod commit;
mod index;
mod logging;
mod queue;
mod reads;
mod registry;
mod reservations;
mod snapshot;
mod stamps;
mod table;
mod tap;
mod tree;
mod validation;
mod vbox;
mod writes;

#[cfg(test)]
pub(crate) mod pause;

use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use self::backdating::ReadMarks;
pub(crate) use self::commit::{Proposal, Refusal};
use self::index::Index;
pub use self::logging::Entry;
use self::logging::Outbox;
use self::queue::Queue;
pub(crate) use self::reads::{KeyList, Reads};
use self::registry::Registry;
use self::reservations::Reservations;
pub(crate) use self::reservations::{Claim, Reservation, WakerId};
pub(crate) use self::snapshot::Snapshot;
use self::stamps::Stamps;
pub use self::tap::Change;
pub(crate) use self::tap::Posting;
use self::tap::Tap;
pub(crate) use self::writes::{Write, Writes};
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

impl<V: Value> Memory<V> {
    pub fn new(backdating: bool) -> Self {
        Self {
            index: Index::new(),
            registry: Registry::new(),
            queue: Queue::new(),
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
    pub fn version(&self) -> u64 {
        self.registry.clock()
    }

    pub fn live_keys(&self) -> u64 {
        self.live_keys.load(Relaxed).max(0) as u64
    }
}
