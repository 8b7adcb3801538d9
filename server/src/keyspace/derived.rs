//! What the server derives from its system keys: counts, cached modules, and the runs ahead of
//! detached futures. It follows the feed of commits, so it does not matter who made a commit.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use tinedb_packed::Packed;
use tinedb_stm::Range;

use super::detached::Detached;
use super::modules::Modules;
use super::system::{self, Space, name_of};
use crate::storage::Listener;

pub(crate) struct Derived {
    modules: Arc<Modules>,
    detached: Arc<Detached>,
    /// In the order of [`Space::ALL`]. Only the feed writes them.
    counts: [AtomicI64; Space::ALL.len()],
}

impl Derived {
    pub(crate) fn new(modules: Arc<Modules>, detached: Arc<Detached>) -> Self {
        Self { modules, detached, counts: Default::default() }
    }

    /// How many records `space` holds, expired ones included.
    pub(crate) fn count(&self, space: Space) -> i64 {
        self.counts[space as usize].load(Relaxed)
    }
}

impl Listener for Derived {
    fn range(&self) -> Range {
        system::range()
    }

    fn counted_range(&self) -> Option<Range> {
        Some(Space::Idempotency.range())
    }

    fn changed(&self, key: &[u8], value: Option<&Packed>, was_present: bool) {
        let Some(space) = Space::of(key) else { return };
        let added = i64::from(value.is_some()) - i64::from(was_present);
        let count = self.counts[space as usize].fetch_add(added, Relaxed) + added;
        debug_assert!(count >= 0, "the feed gave a deletion without its insertion");
        match space {
            Space::Detached => self.detached.changed(name_of(key), value),
            Space::Idempotency => {}
            Space::Modules => self.modules.changed(name_of(key)),
        }
    }
}
