//! Giving written keys their versions, and new keys their boxes.

#![allow(unsafe_code)]

use std::ops::Bound::Included;
use std::ops::ControlFlow;

use smallvec::SmallVec;

use super::{Index, Listed};
use crate::key::Key;
use crate::memory::deadlines::{Deadlines, Note};
use crate::memory::paths::Path;
#[cfg(test)]
use crate::memory::pause::{self, Step};
use crate::memory::registry::Lease;
use crate::memory::tree::Change;
use crate::memory::vbox::{Installed, Stamp, VBox};
use crate::memory::{Value, Version, Write};
use crate::range::Span;
use crate::sync::Guard;

/// From this many writes on, it pays to ask the tree whether their boxes lie side by side.
const WALK_FROM_WRITES: usize = if cfg!(test) { 2 } else { 64 };
/// Passing a box in a walk costs about this fraction of a look-up by hash.
const BOXES_PER_LOOK_UP: usize = 3;
/// Look-ups wait for memory together in groups of this many.
const WARM_WRITES: usize = 32;
/// A committer does the table's work for this many boxes for each that it adds, and leaves the rest
/// to the collector, so that a small commit stays quick.
const TABLE_WORK_PER_BOX: usize = 256;

/// One thread's pass over some writes of a commit.
struct Pass<'a, V: Value> {
    stamp: Stamp,
    lease: &'a Lease,
    live_change: i64,
    extended: SmallVec<[VBox<'static, V>; 2]>,
    /// Boxes for the keys that have none, and the boxes of deleted keys that are present again.
    created: Listed<V>,
    revived: Vec<VBox<'a, V>>,
    deadlines: &'a Deadlines<V>,
    notes: Vec<Note>,
}

impl<V: Value> Index<V> {
    /// Gives each of the `sorted` writes its version, and returns by how much this call changed the
    /// number of live keys.
    ///
    /// Any number of helpers may run it for one commit, however late. Their leases are older than the
    /// commit, so the collector leaves its versions in place for them to find.
    #[inline]
    pub fn write_back(
        &self,
        sorted: &[Write<V>],
        stamp: Stamp,
        lease: &Lease,
        guard: &Guard,
    ) -> i64 {
        let ((extended, created, revived, notes), deadlines) =
            (Default::default(), &self.deadlines);
        let mut pass =
            Pass { stamp, lease, live_change: 0, extended, created, revived, deadlines, notes };
        if sorted.len() < WALK_FROM_WRITES {
            sorted.iter().for_each(|write| pass.install(write, self.get(write.key.probe(), guard)));
        } else {
            self.install_many(sorted, &mut pass, guard);
        }
        if !pass.revived.is_empty() {
            Path::Revival.take();
            // SAFETY: the boxes are sorted, and the change adds none.
            unsafe { self.tree.edit(Change::Touch, &pass.revived) };
        }
        if !pass.created.is_empty() {
            let inserted = self.insert(pass.created, guard);
            pass.live_change += inserted.len() as i64;
            // The collector has not heard of the boxes yet, so each still has that version.
            for vbox in &inserted {
                if let Some(deadline) = deadlines.of(vbox.written_at(stamp.version)) {
                    pass.notes.push(((deadline, Key::new(vbox.key())), 1));
                }
            }
            pass.extended.extend(inserted);
        }
        if !pass.notes.is_empty() {
            deadlines.post(stamp.version, pass.notes);
        }
        if !pass.extended.is_empty() {
            self.newly_extended.push(pass.extended);
        }
        pass.live_change
    }

    fn install_many<'g>(&'g self, sorted: &[Write<V>], pass: &mut Pass<'g, V>, guard: &'g Guard) {
        let bound = |place: usize| Included(sorted[place].key.key.clone());
        let root = self.tree.root(guard);
        let ranks = root.ranks(&Span { low: bound(0), high: bound(sorted.len() - 1) });
        pass.extended.reserve(sorted.len());
        if ranks.len() > BOXES_PER_LOOK_UP * sorted.len() {
            for writes in sorted.chunks(WARM_WRITES) {
                let hashes: SmallVec<[_; WARM_WRITES]> =
                    writes.iter().map(|w| w.key.hash).collect();
                self.warm(&hashes, guard);
                writes.iter().for_each(|w| pass.install(w, self.get(w.key.probe(), guard)));
            }
            return;
        }
        let mut boxes = Vec::with_capacity(ranks.len());
        root.walk(ranks, false, Version::ORIGIN, &mut |vbox| {
            boxes.push(vbox);
            ControlFlow::Continue(())
        });
        let mut boxes = boxes.into_iter().peekable();
        for write in sorted {
            let key = write.key.probe();
            while boxes.next_if(|vbox| !key.is(vbox.key()) && vbox.key() < key.bytes).is_some() {}
            pass.install(write, boxes.next_if(|vbox| key.is(vbox.key())));
        }
    }

    /// Adds new boxes, sorted by key, and returns them, less those that another helper added first.
    fn insert(&self, mut boxes: Listed<V>, guard: &Guard) -> Listed<V> {
        #[cfg(test)]
        pause::at(Step::BeforeInsert);
        // SAFETY: the boxes are sorted, and only the collector frees those that the tree accepts.
        let refused = unsafe { self.tree.edit(Change::Insert, &boxes) };
        let mut refused = refused.into_iter().peekable();
        boxes.retain(|vbox| {
            let Some(spare) = refused.next_if(|spare| spare.as_ptr() == vbox.as_ptr()) else {
                return true;
            };
            Path::InsertedTwice.take();
            // SAFETY: the tree refused the box, so no other thread has seen it.
            unsafe { spare.free() };
            false
        });
        if boxes.is_empty() {
            return boxes;
        }
        #[cfg(test)]
        pause::at(Step::BeforeHash);
        self.unhashed.push(boxes.clone());
        if let Some(mut occupancy) = self.table_writer.try_lock() {
            #[cfg(test)]
            pause::at(Step::Hashing);
            self.hash_new_boxes(&mut occupancy, boxes.len() * TABLE_WORK_PER_BOX, guard);
        }
        boxes
    }
}

impl<'a, V: Value> Pass<'a, V> {
    #[inline]
    fn install(&mut self, write: &Write<V>, vbox: Option<VBox<'a, V>>) {
        #[cfg(test)]
        pause::at(Step::BeforeInstall);
        let value = write.value.as_ref();
        match vbox.map(|vbox| (vbox, vbox.install(self.stamp, value, self.lease))) {
            Some((vbox, Installed::Now { replaced, extended })) => {
                let was_present = replaced.is_some();
                self.deadlines.compare(&write.key.key, replaced, value, &mut self.notes);
                self.live_change += i64::from(value.is_some()) - i64::from(was_present);
                if extended {
                    // SAFETY: only the collector frees a box, after finding it in this list.
                    self.extended.push(unsafe { VBox::from_ptr(vbox.as_ptr()) });
                }
                if value.is_some() && !was_present {
                    self.revived.push(vbox);
                }
            }
            // The helper that was first may have stalled before it told the tree.
            Some((vbox, Installed::Already { revives })) => {
                self.revived.extend(revives.then_some(vbox))
            }
            Some((_, Installed::Retired)) | None => {
                let create = |value: &V| VBox::allocate(&write.key.key, self.stamp, value.clone());
                self.created.extend(value.map(create));
            }
        }
    }
}
