//! A cell for one value of the latest version, which readers borrow without a lock.

#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::Ordering::SeqCst;

use super::Version;
use crate::sync::{AtomicPtr, Guard};

/// The version only rises, so a thread that sets or clears the cell late changes nothing.
pub(super) struct Latest<T>(AtomicPtr<(Version, Option<T>)>);

impl<T: Send + Sync + 'static> Latest<T> {
    pub fn new() -> Self {
        Self(AtomicPtr::new(Box::into_raw(Box::new((Version::ORIGIN, None)))))
    }

    #[inline]
    pub fn get<'g>(&'g self, guard: &'g Guard) -> Option<(Version, &'g T)> {
        let (version, value) = self.load(guard);
        value.as_ref().map(|value| (*version, value))
    }

    /// Stores `value`, unless the cell has had this version or a later one.
    pub fn set(&self, version: Version, value: T, guard: &Guard) {
        self.replace_if((version, Some(value)), |old| old.0 < version, guard);
    }

    /// Drops the value, if it is that of `version`.
    pub fn clear(&self, version: Version, guard: &Guard) {
        self.replace_if((version, None), |old| old.0 == version && old.1.is_some(), guard);
    }

    fn replace_if(
        &self,
        new: (Version, Option<T>),
        is_outdated: impl Fn(&(Version, Option<T>)) -> bool,
        guard: &Guard,
    ) {
        let new = Box::into_raw(Box::new(new));
        while let Some(old) = Some(self.load(guard)).filter(|old| is_outdated(old)) {
            let old = ptr::from_ref(old).cast_mut();
            if self.0.compare_exchange(old, new, SeqCst, SeqCst).is_ok() {
                // SAFETY: the exchange unlinked `old`, so only guards that are pinned now can reach
                // it. `T` is `Send` and `'static`.
                unsafe { guard.defer_unchecked(move || drop(Box::from_raw(old))) };
                return guard.flush();
            }
        }
        // SAFETY: no exchange succeeded, so `new` was never shared.
        drop(unsafe { Box::from_raw(new) });
    }

    #[inline]
    fn load<'g>(&'g self, _: &'g Guard) -> &'g (Version, Option<T>) {
        // SAFETY: the pointer is never null, and what it points to is freed only after the guard.
        unsafe { &*self.0.load(SeqCst) }
    }
}

impl<T> Drop for Latest<T> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the cell.
        drop(unsafe { Box::from_raw(self.0.load(SeqCst)) });
    }
}
