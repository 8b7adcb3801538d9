//! A box: one key, its base value, and a chain of the versions that not every snapshot sees yet.
//!
//! The key and the base share one allocation, and a box with no chain is *compact*: that allocation
//! is all there is. A write pushes a version on the chain. Once every snapshot sees a version, the
//! collector copies it to the base and cuts the chain there.
//!
//! Two things keep readers safe. The epoch guard keeps unlinked versions and boxes allocated. The
//! lease keeps the base still: it is overwritten only from a version that every lease can see, and a
//! reader that can see a version in the chain stops there and never reaches the base.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::UnsafeCell;
use std::hint::black_box;
use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::registry::{InUse, Lease};
use super::{Value, Version};
use crate::sync::{AtomicPtr, AtomicU32, Guard};

/// A commit can be ordered at most this many versions before its own.
pub(super) const MOST_BACKDATING: u64 = u16::MAX as u64;

#[repr(C)]
struct Header<V> {
    /// Null if compact. Helpers push on it; the collector sets it to null or to `retired()`.
    head: AtomicPtr<Link<V>>,
    /// Written only by the collector.
    base: UnsafeCell<Option<V>>,
    key_len: u32,
    key: [u8; 0],
}

/// One version of a box. A large commit makes one for each key, so it is kept to three words besides
/// the value.
struct Link<V> {
    version: Version,
    /// How far the stamp's `visible_from` lies before `version`.
    backdated_by: u16,
    /// Whether it gives a value to a key that the version before had deleted.
    revives: bool,
    /// Whether it was allocated as a [`PaddedLink`].
    is_padded: bool,
    /// How many versions before `visible_from` the box first differed from `older`, or `u32::MAX` for
    /// that many and more. The collector raises it when it drops versions in between.
    changed_before: AtomicU32,
    /// Null where the base follows. Once the link is shared, only the collector writes it.
    older: AtomicPtr<Link<V>>,
    value: Option<V>,
}

/// The first version of a box that is as large as a link. An allocator keeps blocks of one size in
/// the same pages, so a load would alternate the two there. Once the links were freed, those pages
/// would stay half empty.
#[repr(C)]
struct PaddedLink<V>(Link<V>, [u8; SIZE_STEP_BYTES]);

/// Allocators round small sizes up to a multiple of this.
const SIZE_STEP_BYTES: usize = 16;

/// When a version was written.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    /// The commit's place in the queue.
    pub version: Version,
    /// The oldest snapshot that sees it: `version`, unless the commit was backdated.
    pub visible_from: Version,
}

impl Stamp {
    pub fn at(version: Version) -> Self {
        Self { version, visible_from: version }
    }
}

/// The head of a box that was deleted for every snapshot. It takes no more writes.
fn retired<V>() -> *mut Link<V> {
    ptr::dangling_mut()
}

/// A pointer to a box that stays allocated for `'g`, usually the life of an epoch guard.
pub(super) struct VBox<'g, V>(NonNull<Header<V>>, PhantomData<&'g ()>);

impl<V> Clone for VBox<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for VBox<'_, V> {}

// SAFETY: the head and the chain are atomic, and the base is shared as the module's doc describes.
unsafe impl<V: Value> Send for VBox<'_, V> {}
// SAFETY: as for `Send`.
unsafe impl<V: Value> Sync for VBox<'_, V> {}

pub(super) enum Installed<'g, V> {
    /// This call added the version. If `extended`, the box was compact, and the caller must hand it
    /// to the collector.
    Now { replaced: Option<&'g V>, extended: bool },
    /// Another helper was first. If `revives`, it gave a deleted key a value.
    Already { revives: bool },
    /// The key needs a new box.
    Retired,
}

pub(super) enum Trimmed {
    /// The box still has a chain, and this many values besides its newest.
    Extended {
        old_versions: u64,
    },
    Compact,
    /// The caller must take the box out of the index, and free it.
    Retired,
}

/// Versions that were unlinked but that pinned readers may still be walking over.
pub(super) struct Unlinked<V>(Vec<*mut Link<V>>);

impl<V: Value> Unlinked<V> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    pub fn free_later(self, guard: &Guard) {
        if self.0.is_empty() {
            return;
        }
        // SAFETY: each version was unlinked once, by the only collector, so when the guards pinned
        // now are gone nothing points to it. `V` is `Send` and `'static`.
        unsafe { guard.defer_unchecked(move || self.0.into_iter().for_each(|it| Link::free(it))) };
    }
}

impl<V> Link<V> {
    #[inline]
    fn new(stamp: Stamp, value: Option<V>, older: *mut Self, revives: bool) -> Self {
        let backdated_by = u16::try_from(stamp.version.0 - stamp.visible_from.0);
        Self {
            version: stamp.version,
            backdated_by: backdated_by.expect("validation bounds how far a commit is backdated"),
            revives,
            is_padded: false,
            changed_before: AtomicU32::new(0),
            older: AtomicPtr::new(older),
            value,
        }
    }

    /// Allocates the first version of a box that takes `box_bytes`.
    fn allocate_first(stamp: Stamp, value: V, box_bytes: usize) -> *mut Self {
        let link = Self::new(stamp, Some(value), ptr::null_mut(), false);
        if box_bytes.div_ceil(SIZE_STEP_BYTES) != size_of::<Self>().div_ceil(SIZE_STEP_BYTES) {
            return Box::into_raw(Box::new(link));
        }
        let padded = PaddedLink(Self { is_padded: true, ..link }, [0; SIZE_STEP_BYTES]);
        Box::into_raw(Box::new(padded)).cast()
    }

    /// # Safety
    /// `link` came from a `Box` of its own or from `allocate_first`, and nothing uses it again.
    #[inline]
    unsafe fn free(link: *mut Self) {
        // SAFETY: the flag says as which type it was allocated, and a `PaddedLink` begins with its link.
        unsafe {
            match (*link).is_padded {
                true => drop(Box::from_raw(link.cast::<PaddedLink<V>>())),
                false => drop(Box::from_raw(link)),
            }
        }
    }

    #[inline]
    fn visible_from(&self) -> Version {
        self.version.minus(self.backdated_by.into())
    }

    /// No later than the first version at which the box differed from `older`.
    fn changed_at(&self) -> Version {
        match self.changed_before.load(Acquire) {
            u32::MAX => Version::ORIGIN,
            before => self.visible_from().minus(before.into()),
        }
    }

    fn set_changed_at(&self, version: Version) {
        let before = self.visible_from().0.saturating_sub(version.0);
        self.changed_before.store(before.try_into().unwrap_or(u32::MAX), Release);
    }
}

impl<'g, V: Value> VBox<'g, V> {
    /// A box whose key is absent before `stamp`. It lives until it is given to `free`.
    pub fn allocate(key: &[u8], stamp: Stamp, value: V) -> Self {
        let key_len = u32::try_from(key.len()).expect("a key is shorter than 4 GiB");
        let layout = Self::layout(key.len());
        let head = AtomicPtr::new(Link::allocate_first(stamp, value, layout.size()));
        // SAFETY: the layout is not empty, and has room for a header and for the key at its offset.
        // The key is copied last because it may begin in the header's padding.
        unsafe {
            let Some(header) = NonNull::new(alloc::alloc(layout).cast::<Header<V>>()) else {
                alloc::handle_alloc_error(layout)
            };
            header.write(Header { head, base: UnsafeCell::new(None), key_len, key: [] });
            let bytes = header.cast::<u8>().add(offset_of!(Header<V>, key));
            ptr::copy_nonoverlapping(key.as_ptr(), bytes.as_ptr(), key.len());
            Self(header, PhantomData)
        }
    }

    /// # Safety
    /// No other thread can reach the box, and no copy of this pointer is used again.
    pub unsafe fn free(self) {
        let layout = Self::layout(self.key().len());
        let mut link = self.header().head.load(Acquire);
        // SAFETY: the caller owns the box, and with it the versions that are still linked.
        unsafe {
            while !link.is_null() && link != retired() {
                let older = (*link).older.load(Acquire);
                Link::free(link);
                link = older;
            }
            self.0.drop_in_place();
            alloc::dealloc(self.0.as_ptr().cast(), layout);
        }
    }

    pub fn as_ptr(self) -> *mut u8 {
        self.0.as_ptr().cast()
    }

    /// # Safety
    /// `pointer` came from `as_ptr`, and the box stays allocated for `'g`.
    #[inline]
    pub unsafe fn from_ptr(pointer: *mut u8) -> Self {
        // SAFETY: `as_ptr` never returns null.
        Self(unsafe { NonNull::new_unchecked(pointer.cast()) }, PhantomData)
    }

    #[inline]
    pub fn key(self) -> &'g [u8] {
        // SAFETY: `allocate` put `key_len` bytes there, and they never change.
        unsafe {
            let bytes = self.0.cast::<u8>().add(offset_of!(Header<V>, key));
            std::slice::from_raw_parts(bytes.as_ptr(), self.header().key_len as usize)
        }
    }

    #[inline]
    pub fn is_retired(self) -> bool {
        self.header().head.load(Acquire) == retired()
    }

    /// Loads both ends of the box, which may lie in two cache lines. Do it for many in a row, and
    /// the processor waits for them all at once.
    #[inline]
    pub fn warm(self) {
        black_box((self.header().head.load(Relaxed), self.key().last().copied()));
    }

    /// The same for the newest version.
    #[inline]
    pub fn warm_version(self) {
        let newest = self.chain(self.header().head.load(Acquire)).next();
        black_box(newest.map(|version| (version.version, version.value.is_some())));
    }

    /// The value at `version`, which is the lease's own or else `NEWEST`.
    #[inline]
    pub fn read(self, version: Version, lease: &'g Lease) -> Option<&'g V> {
        debug_assert!(version == lease.version() || version == Version::NEWEST);
        self.value_from(self.header().head.load(Acquire), version)
    }

    /// The value that the commit at `version` wrote, while the chain has it.
    #[inline]
    pub fn written_at(self, version: Version) -> Option<&'g V> {
        self.chain(self.header().head.load(Acquire))
            .find(|it| it.version == version)?
            .value
            .as_ref()
    }

    /// The first version after `version`, which must be leased, at which the box changed.
    #[inline]
    pub fn first_change_after(self, version: Version) -> Option<Version> {
        let newer = self.chain(self.header().head.load(Acquire));
        let first = newer.take_while(|newer| newer.visible_from() > version).last()?;
        Some(first.changed_at().max(version.next()))
    }

    /// Whether the box changed after `version`, which must be no older than some lease.
    #[inline]
    pub fn changed_after(self, version: Version) -> bool {
        let newest = self.chain(self.header().head.load(Acquire)).next();
        newest.is_some_and(|newest| newest.visible_from() > version)
    }

    /// The version from which the key is absent, if it is absent now.
    #[inline]
    pub fn absent_since(self) -> Option<Version> {
        let head = self.header().head.load(Acquire);
        match self.chain(head).next() {
            Some(newest) => newest.value.is_none().then_some(newest.version),
            None => (head == retired()).then_some(Version::ORIGIN),
        }
    }

    /// Adds a commit's version, unless another helper has.
    ///
    /// The lease is older than the commit, so the collector leaves the version, or a newer one, at
    /// the head. A helper that slept through the write-back therefore cannot add it twice.
    #[inline]
    pub fn install(self, stamp: Stamp, value: Option<&V>, lease: &'g Lease) -> Installed<'g, V> {
        debug_assert!(lease.version() < stamp.version);
        let head = &self.header().head;
        loop {
            let newest = head.load(Acquire);
            if newest == retired() {
                return Installed::Retired;
            }
            if let Some(link) = self.chain(newest).next().filter(|it| it.version >= stamp.version) {
                return Installed::Already {
                    revives: link.version == stamp.version && link.revives,
                };
            }
            let replaced = self.value_from(newest, Version::NEWEST);
            let revives = value.is_some() && replaced.is_none();
            let version =
                Box::into_raw(Box::new(Link::new(stamp, value.cloned(), newest, revives)));
            if head.compare_exchange(newest, version, AcqRel, Acquire).is_ok() {
                return Installed::Now { replaced, extended: newest.is_null() };
            }
            // SAFETY: the exchange failed, so the version was never shared.
            unsafe { Link::free(version) };
        }
    }

    /// Unlinks the versions that no snapshot can see.
    ///
    /// # Safety
    /// No other thread trims this box meanwhile, and the box is extended.
    pub unsafe fn trim(self, in_use: &InUse, unlinked: &mut Unlinked<V>) -> Trimmed {
        let head = self.header().head.load(Acquire);
        let mut newer: Option<&Link<V>> = None;
        let mut kept = 0;
        let mut link = head;
        while let Some(version) = self.chain(link).next() {
            let older = version.older.load(Acquire);
            if version.version <= in_use.oldest() {
                // SAFETY: every lease sees this version or a newer one, so none reads the base, and
                // the caller is the only writer.
                unsafe { *self.header().base.get() = version.value.clone() };
                let outcome = match newer {
                    Some(newer) => {
                        newer.older.store(ptr::null_mut(), Release);
                        Trimmed::Extended {
                            old_versions: kept - u64::from(version.value.is_none()),
                        }
                    }
                    None => match self.cut_head(head, version.value.is_some()) {
                        Some(outcome) => outcome,
                        None => return Trimmed::Extended { old_versions: 1 },
                    },
                };
                while let Some(version) = self.chain(link).next() {
                    unlinked.0.push(link);
                    link = version.older.load(Acquire);
                }
                return outcome;
            }
            match newer {
                Some(newer) if !in_use.any_in(version.visible_from(), newer.visible_from()) => {
                    newer.set_changed_at(version.changed_at());
                    newer.older.store(older, Release);
                    unlinked.0.push(link);
                }
                _ => {
                    newer = Some(version);
                    kept += 1;
                }
            }
            link = older;
        }
        // SAFETY: the caller is the only writer of the base.
        let base_absent = unsafe { (*self.header().base.get()).is_none() };
        Trimmed::Extended { old_versions: kept - u64::from(base_absent) }
    }

    /// Drops the whole chain, unless a helper has pushed on it since `head` was read.
    fn cut_head(self, head: *mut Link<V>, present: bool) -> Option<Trimmed> {
        let (new, outcome) = if present {
            (ptr::null_mut(), Trimmed::Compact)
        } else {
            (retired(), Trimmed::Retired)
        };
        self.header().head.compare_exchange(head, new, AcqRel, Acquire).ok().map(|_| outcome)
    }

    /// Callers hold a lease, taken before they loaded `head`, that is no newer than `version`.
    #[inline]
    fn value_from(self, head: *mut Link<V>, version: Version) -> Option<&'g V> {
        match self.chain(head).find(|candidate| candidate.visible_from() <= version) {
            Some(visible) => visible.value.as_ref(),
            // SAFETY: the chain holds nothing that the caller's lease can see, and whatever is pushed
            // later is newer than that lease, so the collector does not write the base while it lasts.
            None => unsafe { (*self.header().base.get()).as_ref() },
        }
    }

    /// The versions from `link` on, newest first. `link` was loaded from this box during `'g`.
    #[inline]
    fn chain(self, link: *mut Link<V>) -> impl Iterator<Item = &'g Link<V>> {
        let follow = |link: *mut Link<V>| {
            // SAFETY: a version that was linked during `'g` is freed only after `'g`.
            if link == retired() { None } else { unsafe { link.as_ref() } }
        };
        std::iter::successors(follow(link), move |version| follow(version.older.load(Acquire)))
    }

    #[inline]
    fn header(self) -> &'g Header<V> {
        // SAFETY: the box is allocated for `'g`.
        unsafe { self.0.as_ref() }
    }

    fn layout(key_len: usize) -> Layout {
        let size = (offset_of!(Header<V>, key) + key_len).max(size_of::<Header<V>>());
        Layout::from_size_align(size, align_of::<Header<V>>()).expect("the key fits in memory")
    }
}
