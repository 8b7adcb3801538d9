//! The boxes by hash: an open-addressed table with one writer at a time and lock-free readers.
//!
//! A slot is one word: the address of a box, with 16 bits of its key's hash in the bits that
//! addresses leave unused. A look-up therefore touches only the box that it wants.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use smallvec::SmallVec;

use super::Value;
use super::vbox::VBox;
use crate::key::Probe;
use crate::sync::{AtomicPtr, Guard};

const ADDRESS_BITS: usize = (1 << 48) - 1;
const MIN_SLOTS: usize = 16;
/// A rebuild waits for the boxes of this many slots together.
const WARM_SLOTS: usize = 64;
/// Left by a removal, so that look-ups go on past it.
const VACATED: *mut u8 = ptr::without_provenance_mut(1);

struct Slots(Box<[AtomicPtr<u8>]>);

/// Points to boxes but owns none.
pub(super) struct Table<V>(AtomicPtr<Slots>, PhantomData<V>);

/// The writer's counts. Having them exclusively is what makes a thread the one writer.
#[derive(Default)]
pub(super) struct Occupancy {
    boxes: usize,
    vacated: usize,
}

impl Occupancy {
    pub fn boxes(&self) -> usize {
        self.boxes
    }
}

impl Slots {
    fn with_room_for(boxes: usize) -> Self {
        // Powers of two, and the sizes halfway between them.
        let least = (boxes + boxes / 2).max(MIN_SLOTS);
        let power = least.next_power_of_two();
        let len = if least <= power / 4 * 3 { power / 4 * 3 } else { power };
        Self((0..len).map(|_| AtomicPtr::new(ptr::null_mut())).collect())
    }

    /// The slots in which a key with this hash may be. At least a quarter are always empty.
    #[inline]
    fn probe(&self, hash: u64) -> impl Iterator<Item = &AtomicPtr<u8>> {
        // The low 48 bits, as a fraction of the length.
        let first = ((u128::from(hash << 16) * self.0.len() as u128) >> 64) as usize;
        self.0[first..].iter().chain(&self.0[..first])
    }

    /// Stores `entry`, and returns whether its slot had been vacated.
    fn put(&self, hash: u64, entry: *mut u8) -> bool {
        let slot = self.probe(hash).find(|slot| !is_box(slot.load(Relaxed)));
        let slot = slot.expect("the table is never full");
        let reused = slot.load(Relaxed) == VACATED;
        slot.store(entry, Release);
        reused
    }
}

fn is_box(entry: *mut u8) -> bool {
    !entry.is_null() && entry != VACATED
}

/// The hash of a box's key, and what its slot holds.
fn entry_of<V: Value>(vbox: VBox<'_, V>) -> (u64, *mut u8) {
    let hash = Probe::new(vbox.key()).hash;
    assert!(vbox.as_ptr().addr() <= ADDRESS_BITS, "heap addresses fit in 48 bits");
    (hash, vbox.as_ptr().map_addr(|address| address | (hash as usize & !ADDRESS_BITS)))
}

impl<V: Value> Table<V> {
    pub fn new() -> Self {
        Self(AtomicPtr::new(Box::into_raw(Box::new(Slots::with_room_for(0)))), PhantomData)
    }

    /// The box of `key`, if the table has one that is not retired.
    #[inline]
    pub fn get<'g>(&'g self, key: Probe<'_>, guard: &'g Guard) -> Option<VBox<'g, V>> {
        self.candidates(key.hash, guard).find(|vbox| key.is(vbox.key()) && !vbox.is_retired())
    }

    /// Brings the slots and the boxes of these hashes into the cache. Each step is a loop of its own
    /// with no branch on what it loads, so that its misses overlap.
    pub fn warm(&self, hashes: &[u64], guard: &Guard) {
        let slots = self.slots(guard);
        for &hash in hashes {
            black_box(slots.probe(hash).next().map(|slot| slot.load(Relaxed)));
        }
        let likeliest = |&hash| self.candidates(hash, guard).next();
        let boxes: SmallVec<[_; 64]> = hashes.iter().filter_map(likeliest).collect();
        boxes.iter().for_each(|vbox| vbox.warm());
    }

    /// The boxes whose slots agree with `hash`.
    #[inline]
    fn candidates<'g>(&'g self, hash: u64, guard: &'g Guard) -> impl Iterator<Item = VBox<'g, V>> {
        self.slots(guard)
            .probe(hash)
            .map(|slot| slot.load(Acquire))
            .take_while(|entry| !entry.is_null())
            .filter(move |&entry| (entry.addr() ^ hash as usize) & !ADDRESS_BITS == 0)
            .filter_map(move |entry| Self::decode(entry, guard))
    }

    /// Whether `more` boxes fit without the table's being rebuilt.
    pub fn has_room(&self, more: usize, occupancy: &Occupancy, guard: &Guard) -> bool {
        occupancy.boxes + occupancy.vacated + more <= self.slots(guard).0.len() / 4 * 3
    }

    /// # Safety
    /// `occupancy` is this table's, and each box stays allocated until the epoch after its removal.
    pub unsafe fn insert(&self, boxes: &[VBox<'_, V>], occupancy: &mut Occupancy, guard: &Guard) {
        if !self.has_room(boxes.len(), occupancy, guard) {
            self.rebuild(boxes.len(), occupancy, guard);
        }
        let slots = self.slots(guard);
        for &vbox in boxes {
            let (hash, entry) = entry_of(vbox);
            occupancy.vacated -= usize::from(slots.put(hash, entry));
        }
        occupancy.boxes += boxes.len();
    }

    /// Takes out `boxes`, which are all in the table.
    pub fn remove(&self, boxes: &[VBox<'_, V>], occupancy: &mut Occupancy, guard: &Guard) {
        let slots = self.slots(guard);
        for &vbox in boxes {
            let (hash, entry) = entry_of(vbox);
            let mut filled = slots.probe(hash).take_while(|slot| !slot.load(Relaxed).is_null());
            let slot = filled.find(|slot| slot.load(Relaxed) == entry);
            slot.expect("a box is hashed before it is collected").store(VACATED, Release);
        }
        occupancy.boxes -= boxes.len();
        occupancy.vacated += boxes.len();
        if slots.0.len() > MIN_SLOTS && occupancy.boxes < slots.0.len() / 16 {
            self.rebuild(0, occupancy, guard);
        }
    }

    /// Replaces the slots with ones that have room for `more` boxes.
    pub fn rebuild(&self, more: usize, occupancy: &mut Occupancy, guard: &Guard) {
        let new = Slots::with_room_for(occupancy.boxes + more);
        for slots in self.slots(guard).0.chunks(WARM_SLOTS) {
            let boxes = slots.iter().filter_map(|slot| Self::decode(slot.load(Relaxed), guard));
            boxes.clone().for_each(|vbox| vbox.warm());
            for (hash, entry) in boxes.map(entry_of) {
                new.put(hash, entry);
            }
        }
        occupancy.vacated = 0;
        let old = self.0.swap(Box::into_raw(Box::new(new)), Release);
        // SAFETY: the old slots are unlinked, and only guards pinned now can be reading them.
        unsafe { guard.defer_unchecked(move || drop(Box::from_raw(old))) };
        guard.flush();
    }

    #[inline]
    fn decode(entry: *mut u8, _: &Guard) -> Option<VBox<'_, V>> {
        // SAFETY: the entry was read under the guard, and `insert` asks that its box outlive that.
        is_box(entry).then(|| unsafe { VBox::from_ptr(entry.map_addr(|a| a & ADDRESS_BITS)) })
    }

    #[inline]
    fn slots<'g>(&'g self, _: &'g Guard) -> &'g Slots {
        // SAFETY: the pointer is never null, and replaced slots are freed only after the guard.
        unsafe { &*self.0.load(Acquire) }
    }
}

impl<V> Drop for Table<V> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the table.
        drop(unsafe { Box::from_raw(self.0.load(Acquire)) });
    }
}
