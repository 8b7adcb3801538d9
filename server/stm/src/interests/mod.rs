//! Who is interested in which keys and ranges, so that a commit finds just those whom it concerns.

mod ranges;
mod stems;

use std::collections::BTreeSet;

use foldhash::HashMap;

use self::ranges::Ranges;
use self::stems::Stems;
use crate::key::Key;
use crate::memory::Entry;
use crate::range::Range;

/// A set of pairs of a key or a range and an `Id`. Adding a pair twice is the same as adding it once.
pub struct Interests<Id> {
    keys: HashMap<Key, BTreeSet<Id>>,
    ranges: Ranges<Id>,
    stems: Stems,
}

impl<Id> Default for Interests<Id> {
    fn default() -> Self {
        Self { keys: HashMap::default(), ranges: Ranges::default(), stems: Stems::default() }
    }
}

impl<Id: Copy + Ord> Interests<Id> {
    /// Makes `id` interested in `key`.
    pub fn add_key(&mut self, key: &[u8], id: Id) {
        self.keys.entry(Key::new(key)).or_default().insert(id);
    }

    /// Takes back an [`add_key`](Self::add_key).
    pub fn remove_key(&mut self, key: &[u8], id: Id) {
        if self.keys.get_mut(key).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.keys.remove(key);
            // Walking the table takes as long as it has room.
            if self.keys.len() < self.keys.capacity() / 8 {
                self.keys.shrink_to(2 * self.keys.len());
            }
        }
    }

    /// Makes `id` interested in `range`.
    pub fn add_range(&mut self, range: &Range, id: Id) {
        if self.ranges.add(range, id) {
            self.stems.add(range);
        }
    }

    /// Takes back an [`add_range`](Self::add_range).
    pub fn remove_range(&mut self, range: &Range, id: Id) {
        if self.ranges.remove(range, id) {
            self.stems.remove(range);
        }
    }

    /// Calls `found` once for each pair whose key or range `commit` writes.
    ///
    /// Its work grows with the writes or with the interests, whichever are
    /// fewer, so neither a huge commit nor a crowd of bystanders makes it slow.
    #[inline]
    pub fn matching<V>(&self, commit: &Entry<V>, mut found: impl FnMut(Id)) {
        let mut take = |ids: &BTreeSet<Id>| ids.iter().copied().for_each(&mut found);
        if commit.write_count() <= self.keys.len() {
            commit.writes().filter_map(|(key, _)| self.keys.get(key)).for_each(&mut take);
        } else {
            let written = self.keys.iter().filter(|(key, _)| commit.write_of(key).is_some());
            written.for_each(|(_, ids)| take(ids));
        }
        self.ranges.matching(commit, &self.stems, &mut take);
    }
}
