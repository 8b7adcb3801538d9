//! Finding a key's box, and the life of boxes from their creation to their removal.
//!
//! The tree says which boxes exist. The hash table is a shortcut that follows it: whoever finds it
//! unlocked adds the new boxes, and while it is behind, a miss asks the tree. So neither a reader nor
//! a committer ever waits for the table's writer.

#![allow(unsafe_code)]

mod write_back;

use std::sync::atomic::Ordering::{Acquire, Release};

use smallvec::SmallVec;

use super::Value;
use super::deadlines::Deadlines;
use super::registry::InUse;
use super::table::{Occupancy, Table};
use super::tree::{Change, Root, Tree};
use super::vbox::{Trimmed, Unlinked, VBox};
use crate::key::Probe;
use crate::sync::{AtomicU64, Guard, Mutex, SegQueue, pin};

/// The most boxes that the collector trims under one epoch guard.
const TRIM_BATCH: usize = 1024;
/// It warms this many at a time, because each trim ends in an exchange that waits for its misses.
const WARM_BATCH: usize = 32;
/// It takes this many boxes out of the tree in one edit, for which new keys have to wait.
const REMOVE_BATCH: usize = 128;

/// Boxes that cannot be freed while they are in one of the index's lists.
type Listed<V> = Vec<VBox<'static, V>>;

pub(super) struct Index<V: Value> {
    tree: Tree<V>,
    table: Table<V>,
    table_writer: Mutex<Occupancy>,
    /// In the tree but not yet in the table.
    unhashed: SegQueue<Listed<V>>,
    /// How many boxes the table was ever given. It is complete when this equals the tree's count.
    hashed: AtomicU64,
    /// Every box with a chain is here or in `extended`, once: the helper that extends it adds it.
    newly_extended: SegQueue<SmallVec<[VBox<'static, V>; 2]>>,
    /// The lock makes its holder the only collector.
    extended: Mutex<Listed<V>>,
    pub deadlines: Deadlines<V>,
}

impl<V: Value> Index<V> {
    pub fn new() -> Self {
        Self {
            tree: Tree::new(),
            table: Table::new(),
            table_writer: Mutex::default(),
            unhashed: SegQueue::new(),
            hashed: AtomicU64::new(0),
            newly_extended: SegQueue::new(),
            extended: Mutex::default(),
            deadlines: Deadlines::new(),
        }
    }

    #[inline]
    pub fn get<'g>(&'g self, key: Probe<'_>, guard: &'g Guard) -> Option<VBox<'g, V>> {
        let hashed = self.hashed.load(Acquire);
        self.table.get(key, guard).or_else(|| {
            let root = self.tree.root(guard);
            if root.inserted == hashed { None } else { root.get(key.bytes) }
        })
    }

    pub fn warm(&self, hashes: &[u64], guard: &Guard) {
        self.table.warm(hashes, guard);
    }

    pub fn ordered<'g>(&'g self, guard: &'g Guard) -> &'g Root<'g, V> {
        self.tree.root(guard)
    }

    /// Gives the table about `effort` of the boxes that it lacks, unless that means rebuilding it
    /// with more than that many.
    fn hash_new_boxes(&self, occupancy: &mut Occupancy, mut effort: usize, guard: &Guard) {
        let lacking = (self.tree.root(guard).inserted - self.hashed.load(Acquire)) as usize;
        if !self.table.has_room(lacking, occupancy, guard) {
            if occupancy.boxes() > effort {
                return;
            }
            self.table.rebuild(lacking, occupancy, guard);
        }
        for _ in 0..self.unhashed.len() {
            let Some(boxes) = self.unhashed.pop() else { return };
            if occupancy.boxes() > effort && !self.table.has_room(boxes.len(), occupancy, guard) {
                return self.unhashed.push(boxes);
            }
            // SAFETY: the occupancy is this table's, and only `remove` frees boxes.
            unsafe { self.table.insert(&boxes, occupancy, guard) };
            self.hashed.fetch_add(boxes.len() as u64, Release);
            let Some(left) = effort.checked_sub(boxes.len()) else { return };
            effort = left;
        }
    }

    /// Runs `work` between two rounds of the collector.
    pub fn without_collector(&self, work: impl FnOnce()) {
        let _only_collector = self.extended.lock();
        work();
    }

    /// Frees what no snapshot can see, and returns how many boxes and old versions are left to watch.
    pub fn collect(&self, in_use: impl FnOnce() -> InUse) -> (usize, u64) {
        let mut extended = self.extended.lock();
        for _ in 0..self.newly_extended.len() {
            extended.extend(self.newly_extended.pop().into_iter().flatten());
        }
        // Each of those boxes was listed as unhashed first, so after this the table has them all.
        self.hash_new_boxes(&mut self.table_writer.lock(), usize::MAX, &pin());

        let in_use = in_use();
        let (mut kept, mut retired, mut total_old_versions) = (Vec::new(), Vec::new(), 0);
        for batch in extended.chunks(TRIM_BATCH) {
            let (guard, mut unlinked) = (pin(), Unlinked::new());
            let warm = |boxes: &&[VBox<V>]| {
                boxes.iter().for_each(|vbox| vbox.warm());
                boxes.iter().for_each(|vbox| vbox.warm_version());
            };
            for &vbox in batch.chunks(WARM_BATCH).inspect(warm).flatten() {
                // SAFETY: the list holds only extended boxes, and its lock keeps other collectors out.
                match unsafe { vbox.trim(&in_use, &mut unlinked) } {
                    Trimmed::Extended { old_versions } => {
                        total_old_versions += old_versions;
                        kept.push(vbox);
                    }
                    Trimmed::Compact => {}
                    Trimmed::Retired => retired.push(vbox),
                }
            }
            unlinked.free_later(&guard);
            guard.flush();
        }
        *extended = kept;
        retired.sort_unstable_by_key(|vbox| vbox.key());
        retired.chunks(REMOVE_BATCH).for_each(|batch| self.remove(batch));
        (extended.len(), total_old_versions)
    }

    /// Unlinks and frees retired boxes, which are sorted by key.
    fn remove(&self, retired: &[VBox<'static, V>]) {
        // SAFETY: the boxes are sorted. No key repeats, because a key gets a new box only after its
        // old one is retired, and that box waits for the next round.
        unsafe { self.tree.edit(Change::Remove, retired) };
        let guard = pin();
        self.table.remove(retired, &mut self.table_writer.lock(), &guard);
        let retired = retired.to_vec();
        // SAFETY: neither the tree, the table nor a list points to the boxes any more.
        unsafe { guard.defer_unchecked(move || retired.into_iter().for_each(|vbox| vbox.free())) };
    }
}
