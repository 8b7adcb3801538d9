//! Things that are posted under a target, for a commit that writes it to find.

use super::target::{Place, Target};
use crate::interests::Interests;
use crate::memory::Entry;

pub(super) type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Names a posting. It is never used again.
pub(super) type Id = u64;

pub(super) struct Board<T> {
    interests: Interests<Id>,
    postings: HashMap<Id, (Target, T)>,
    last_id: Id,
}

impl<T> Default for Board<T> {
    fn default() -> Self {
        Self { interests: Interests::default(), postings: HashMap::default(), last_id: 0 }
    }
}

impl<T> Board<T> {
    pub fn add(&mut self, target: Target, item: T) -> Id {
        self.last_id += 1;
        match &target.place {
            Place::Key(key) => self.interests.add_key(key, self.last_id),
            Place::Range(range) => self.interests.add_range(range, self.last_id),
        }
        self.postings.insert(self.last_id, (target, item));
        self.last_id
    }

    pub fn remove(&mut self, id: Id) -> Option<(Target, T)> {
        let posting = self.postings.remove(&id)?;
        match &posting.0.place {
            Place::Key(key) => self.interests.remove_key(key, id),
            Place::Range(range) => self.interests.remove_range(range, id),
        }
        if self.postings.len() < self.postings.capacity() / 8 {
            self.postings.shrink_to(2 * self.postings.len() + 64);
        }
        Some(posting)
    }

    pub fn get(&self, id: Id) -> Option<(&Target, &T)> {
        self.postings.get(&id).map(|(target, item)| (target, item))
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.postings.get_mut(&id).map(|(_, item)| item)
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.postings.keys().copied()
    }

    /// The postings whose targets `commit` wrote.
    pub fn written_by<V>(&self, commit: &Entry<V>) -> Vec<Id> {
        let mut ids = Vec::new();
        self.interests.matching(commit, |id| {
            if self.postings[&id].0.scatter.as_ref().is_none_or(|reads| commit.meets(reads)) {
                ids.push(id);
            }
        });
        ids
    }
}
