//! An interval tree of ranges of keys.
//!
//! It is a treap: a search tree by range, and a heap by random rank, which keeps it shallow. Each
//! node knows the lowest start and the highest end in its subtree. A search leaves out every subtree
//! between whose bounds a commit writes nothing, so a commit far from all ranges stops at the root.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use super::stems::Stems;
use crate::key::Key;
use crate::memory::Entry;
use crate::range::Range;

/// Up to this many writes, it pays to look whether only one of them is near any range.
const FEW_WRITES: usize = 64;

pub(super) struct Ranges<Id>(Option<Box<Node<Id>>>);

struct Node<Id> {
    range: Range,
    /// Never empty.
    ids: BTreeSet<Id>,
    /// The smallest range that holds all those of this subtree.
    hull: Range,
    rank: u64,
    /// The lower ranges, and the higher.
    sides: [Ranges<Id>; 2],
}

impl<Id> Default for Ranges<Id> {
    fn default() -> Self {
        Self(None)
    }
}

impl<Id: Ord> Ranges<Id> {
    /// Says whether the range is new.
    pub(super) fn add(&mut self, range: &Range, id: Id) -> bool {
        let Some(node) = &mut self.0 else {
            let (range, hull, ids) = (range.clone(), range.clone(), BTreeSet::from([id]));
            let rank = RandomState::new().hash_one(());
            self.0 = Some(Box::new(Node { range, ids, hull, rank, sides: Default::default() }));
            return true;
        };
        let Some(side) = node.side_of(range) else {
            node.ids.insert(id);
            return false;
        };
        let is_new = node.sides[side].add(range, id);
        if node.sides[side].rank() > Some(node.rank) {
            self.lift(side);
        } else {
            node.update_hull();
        }
        is_new
    }

    /// Says whether that was the range's last id.
    pub(super) fn remove(&mut self, range: &Range, id: Id) -> bool {
        let Some(node) = &mut self.0 else { return false };
        if let Some(side) = node.side_of(range) {
            let is_gone = node.sides[side].remove(range, id);
            node.update_hull();
            return is_gone;
        }
        let is_gone = node.ids.remove(&id) && node.ids.is_empty();
        if is_gone {
            let [lower, higher] = std::mem::take(&mut node.sides);
            *self = Self::join(lower, higher);
        }
        is_gone
    }

    /// Calls `found` with the ids of each range that `commit` writes.
    pub(super) fn matching<V>(
        &self,
        commit: &Entry<V>,
        stems: &Stems,
        found: &mut impl FnMut(&BTreeSet<Id>),
    ) {
        let Some(root) = &self.0 else { return };
        if commit.write_count() <= FEW_WRITES {
            let is_near = |key: &&Key| !root.hull.starts_after(key) && !root.hull.ends_before(key);
            let mut near = commit.keys().filter(|key| is_near(key) && stems.may_hold(key));
            match (near.next(), near.next()) {
                (None, _) => return,
                (Some(only), None) => return self.holding(only, found),
                _ => {}
            }
        }
        self.written_by(commit, found);
    }

    /// The search for one key, which is what most commits need.
    fn holding(&self, key: &Key, found: &mut impl FnMut(&BTreeSet<Id>)) {
        let mut subtree = self;
        while let Some(node) = subtree.0.as_ref().filter(|node| !node.hull.ends_before(key)) {
            let [lower, higher] = &node.sides;
            if node.range.starts_after(key) {
                subtree = lower;
                continue;
            }
            lower.holding(key, found);
            if !node.range.ends_before(key) {
                found(&node.ids);
            }
            subtree = higher;
        }
    }

    fn written_by<V>(&self, commit: &Entry<V>, found: &mut impl FnMut(&BTreeSet<Id>)) {
        let is_written = |range| commit.writes_in(range).next().is_some();
        if let Some(node) = self.0.as_ref().filter(|node| is_written(&node.hull)) {
            node.sides[0].written_by(commit, found);
            if is_written(&node.range) {
                found(&node.ids);
            }
            node.sides[1].written_by(commit, found);
        }
    }

    fn rank(&self) -> Option<u64> {
        self.0.as_ref().map(|node| node.rank)
    }

    /// Rotates the root's child on `side` into the root's place.
    fn lift(&mut self, side: usize) {
        let mut root = self.0.take().expect("the caller saw a root");
        let mut child = root.sides[side].0.take().expect("the caller saw a child");
        root.sides[side] = std::mem::take(&mut child.sides[1 - side]);
        root.update_hull();
        child.sides[1 - side] = Self(Some(root));
        child.update_hull();
        self.0 = Some(child);
    }

    fn join(lower: Self, higher: Self) -> Self {
        let mut root = match (lower.0, higher.0) {
            (None, only) | (only, None) => return Self(only),
            (Some(mut lower), Some(higher)) if lower.rank > higher.rank => {
                lower.sides[1] =
                    Self::join(std::mem::take(&mut lower.sides[1]), Self(Some(higher)));
                lower
            }
            (lower, Some(mut higher)) => {
                higher.sides[0] = Self::join(Self(lower), std::mem::take(&mut higher.sides[0]));
                higher
            }
        };
        root.update_hull();
        Self(Some(root))
    }
}

impl<Id> Node<Id> {
    /// The side on which `range` belongs, or `None` if it is this node's.
    fn side_of(&self, range: &Range) -> Option<usize> {
        match (range.start_key(), end_of(range)).cmp(&(self.range.start_key(), end_of(&self.range)))
        {
            Ordering::Less => Some(0),
            Ordering::Equal => None,
            Ordering::Greater => Some(1),
        }
    }

    fn update_hull(&mut self) {
        let hulls = self.sides.iter().filter_map(|side| side.0.as_ref()).map(|node| &node.hull);
        let (mut start, mut end) = (self.range.start_key(), end_of(&self.range));
        for hull in hulls {
            (start, end) = (start.min(hull.start_key()), end.max(end_of(hull)));
        }
        let hull = Range::all().start(start);
        self.hull = match end {
            End::Before(key) => hull.end(key),
            End::Open => hull,
        };
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum End<'r> {
    Before(&'r [u8]),
    Open,
}

fn end_of(range: &Range) -> End<'_> {
    range.end_key().map_or(End::Open, End::Before)
}
