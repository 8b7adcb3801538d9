//! An epoch guard that frees garbage at the first moment that crossbeam's contract allows: when the
//! guards that were pinned at its deferral are gone.

#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};

type Garbage = Box<dyn FnOnce()>;

#[derive(Default)]
struct Epochs {
    next_guard: u64,
    pinned: BTreeSet<u64>,
    /// Each with the first guard that cannot have seen it.
    deferred: VecDeque<(u64, Garbage)>,
}

impl Epochs {
    fn pop_unreachable(&mut self) -> Option<Garbage> {
        let oldest = self.pinned.first().copied().unwrap_or(u64::MAX);
        self.deferred.pop_front_if(|(first_blind, _)| *first_blind <= oldest).map(|(_, free)| free)
    }
}

thread_local! {
    /// All the threads of one schedule take turns on one thread of the system.
    static EPOCHS: RefCell<Epochs> = RefCell::default();
}

pub struct Guard(u64);

pub fn pin() -> Guard {
    EPOCHS.with_borrow_mut(|epochs| {
        let guard = Guard(epochs.next_guard);
        epochs.next_guard += 1;
        epochs.pinned.insert(guard.0);
        guard
    })
}

impl Guard {
    /// # Safety
    /// What `free` borrows stays valid until it has run, as with crossbeam.
    pub unsafe fn defer_unchecked(&self, free: impl FnOnce()) {
        // SAFETY: only the lifetime changes, and the caller vouches for that.
        let free =
            unsafe { std::mem::transmute::<Box<dyn FnOnce() + '_>, Garbage>(Box::new(free)) };
        EPOCHS.with_borrow_mut(|epochs| epochs.deferred.push_back((epochs.next_guard, free)));
    }

    pub fn defer(&self, free: impl FnOnce() + 'static) {
        // SAFETY: it borrows nothing.
        unsafe { self.defer_unchecked(free) }
    }

    pub fn flush(&self) {}
}

impl Drop for Guard {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        EPOCHS.with_borrow_mut(|epochs| epochs.pinned.remove(&self.0));
        while let Some(free) = EPOCHS.with_borrow_mut(Epochs::pop_unreachable) {
            free();
        }
    }
}
