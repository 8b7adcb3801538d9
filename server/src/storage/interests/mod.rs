//! Who is interested in which keys and ranges, so that a commit finds just those whom it concerns.

mod ranges;

use std::collections::BTreeSet;

use foldhash::HashMap;
use tinedb_stm::{Key, Range};

use super::Commit;
use ranges::Ranges;

/// A set of pairs of a key or a range and an `Id`. Adding a pair twice is the same as adding it once.
pub(crate) struct Interests<Id> {
    keys: HashMap<Key, BTreeSet<Id>>,
    ranges: Ranges<Id>,
}

impl<Id> Default for Interests<Id> {
    fn default() -> Self {
        Self { keys: HashMap::default(), ranges: Ranges::default() }
    }
}

impl<Id: Copy + Ord> Interests<Id> {
    pub(crate) fn add_key(&mut self, key: &[u8], id: Id) {
        self.keys.entry(Key::new(key)).or_default().insert(id);
    }

    pub(crate) fn remove_key(&mut self, key: &[u8], id: Id) {
        if self.keys.get_mut(key).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
            self.keys.remove(key);
            // Walking the table takes as long as it has room.
            if self.keys.len() < self.keys.capacity() / 8 {
                self.keys.shrink_to(2 * self.keys.len());
            }
        }
    }

    pub(crate) fn add_range(&mut self, range: &Range, id: Id) {
        self.ranges.add(range, id);
    }

    pub(crate) fn remove_range(&mut self, range: &Range, id: Id) {
        self.ranges.remove(range, id);
    }

    /// Calls `found` once for each pair whose key or range `commit` writes.
    ///
    /// Its work grows with the writes or with the interests, whichever are
    /// fewer, so neither a huge commit nor a crowd of bystanders makes it slow.
    #[inline]
    pub(crate) fn matching(&self, commit: &Commit, mut found: impl FnMut(Id)) {
        let mut take = |ids: &BTreeSet<Id>| ids.iter().copied().for_each(&mut found);
        if commit.len() <= self.keys.len() {
            commit.writes().filter_map(|(key, _)| self.keys.get(key)).for_each(&mut take);
        } else {
            let written = self.keys.iter().filter(|(key, _)| commit.write_of(key).is_some());
            written.for_each(|(_, ids)| take(ids));
        }
        self.ranges.matching(commit, &mut take);
    }
}

#[cfg(test)]
mod tests {
    use tinedb_proto::Value;
    use tinedb_stm::Store;

    use super::*;

    #[test]
    fn a_commit_finds_the_same_interests_as_a_search_of_all() {
        let store = Store::<Value>::with_workers(1);
        let feed = store.attach_feed(&Range::prefix([0xFE]));
        let _widening = feed.widen();
        let mut random = fastrand::Rng::with_seed(16);
        let key = |random: &mut fastrand::Rng| random.u32(..400).to_string();
        let (mut interests, mut all) = (Interests::default(), Vec::<(u32, Range, bool)>::new());
        for id in 0..1500 {
            let (start, is_key) = (key(&mut random), random.bool());
            let range = match random.u8(..8) {
                _ if is_key => Range::all().start(&start).end(format!("{start}\0")),
                0 => Range::all().start(&start),
                1 => Range::all().start(&start).end(key(&mut random)),
                _ => Range::prefix(&start),
            };
            match is_key {
                true => interests.add_key(start.as_bytes(), id),
                false => interests.add_range(&range, id),
            }
            all.push((id, range, is_key));
            if random.u8(..5) < 2 {
                match all.remove(random.usize(..all.len())) {
                    (id, range, true) => interests.remove_key(range.start_key(), id),
                    (id, range, false) => interests.remove_range(&range, id),
                }
            }

            let count = [1, 1, 3, 200][random.usize(..4)];
            let written: Vec<_> = (0..count).map(|_| key(&mut random)).collect();
            store.transact(|txn| written.iter().try_for_each(|key| txn.delete(key))).unwrap();
            let mut found = Vec::new();
            feed.deliver(|it| {
                interests.matching(&Commit::new(it.whole.unwrap(), &[]), |id| found.push(id));
            });
            found.sort_unstable();
            let holds = |range: &Range, key: &[u8]| {
                range.start_key() <= key && range.end_key().is_none_or(|end| key < end)
            };
            let met =
                all.iter().filter(|it| written.iter().any(|key| holds(&it.1, key.as_bytes())));
            assert_eq!(found, met.map(|it| it.0).collect::<Vec<_>>());
        }
    }
}
