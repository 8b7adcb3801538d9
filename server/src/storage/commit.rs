//! A durable commit, as the followers of the feed get it.

use tinedb_packed::Packed;
use tinedb_stm::{Change, Entry, Range};

/// A commit that deletes keys at their deadline deletes this system key too, which never exists.
pub(crate) const EXPIRY_MARKER: [u8; 2] = [0xFE, b'x'];
/// Likewise a commit of the compactor.
pub(crate) const COMPACTION_MARKER: [u8; 2] = [0xFE, b'c'];

/// Why a commit was made. A marker among its writes says so, and so reaches the log and any replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Ordinary,
    /// Its deletes are of keys whose deadline had come.
    Expiry,
    /// It moved values in memory, and changed none.
    Compaction,
}

/// Clones share the writes, which include those of system keys.
#[derive(Clone)]
pub(crate) struct Commit {
    entry: Entry<Packed>,
    kind: Kind,
}

impl std::ops::Deref for Commit {
    type Target = Entry<Packed>;

    fn deref(&self) -> &Entry<Packed> {
        &self.entry
    }
}

impl Commit {
    /// `system_changes` are the writes of `entry` to system keys, in key order.
    pub(super) fn new(entry: Entry<Packed>, system_changes: &[Change<Packed>]) -> Self {
        let has =
            |marker: &[u8]| system_changes.binary_search_by(|it| (*it.key).cmp(marker)).is_ok();
        let kind = if has(&EXPIRY_MARKER) {
            Kind::Expiry
        } else if has(&COMPACTION_MARKER) {
            Kind::Compaction
        } else {
            Kind::Ordinary
        };
        Self { entry, kind }
    }

    pub(crate) fn version(&self) -> u64 {
        self.entry.version()
    }

    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// How many keys it wrote.
    pub(crate) fn len(&self) -> usize {
        self.entry.write_count()
    }

    /// Each key with its new value, or `None` for a delete. Users' keys come first, in key order.
    pub(crate) fn writes(&self) -> impl Iterator<Item = (&[u8], Option<&Packed>)> {
        self.entry.writes()
    }

    /// The `writes` in `range`, whose start is found by binary search.
    pub(crate) fn writes_in<'c>(
        &'c self,
        range: &'c Range,
    ) -> impl Iterator<Item = (&'c [u8], Option<&'c Packed>)> {
        self.entry.writes_in(range)
    }
}
