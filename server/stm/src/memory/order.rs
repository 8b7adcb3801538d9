//! The two orders of the engine: versions, which order commits, and tickets, which rank reservations.

use std::sync::atomic::Ordering::{self, SeqCst};

use crate::sync::AtomicU64;

/// A commit's place in the queue, and the state of the store just after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version(pub u64);

impl Version {
    /// The empty store.
    pub const ORIGIN: Self = Self(0);
    /// Later than every commit. To read at it is to read whatever is newest.
    pub const NEWEST: Self = Self(u64::MAX);

    #[inline]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    #[inline]
    pub fn minus(self, commits: u64) -> Self {
        Self(self.0 - commits)
    }
}

/// A version that threads share.
#[derive(Default)]
pub(crate) struct AtomicVersion(AtomicU64);

impl AtomicVersion {
    pub fn new(version: Version) -> Self {
        Self(AtomicU64::new(version.0))
    }

    #[inline]
    pub fn load(&self, ordering: Ordering) -> Version {
        Version(self.0.load(ordering))
    }

    pub fn store(&self, version: Version) {
        self.0.store(version.0, SeqCst);
    }

    /// Makes it `version`, unless it is later already.
    #[inline]
    pub fn raise(&self, version: Version) {
        self.0.fetch_max(version.0, SeqCst);
    }
}

/// A transaction's rank against reservations. The lower ticket is the older, and goes first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

impl Ticket {
    /// The ticket of the store's own commits: older than every claim.
    pub const FIRST_IN_LINE: Self = Self(0);
    /// The ticket of a transaction that has reserved nothing: younger than every claim.
    pub const NONE: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
