//! What the engine imports from `crate::sync`. Every use is a point where threads may switch.

use std::ops::{Deref, DerefMut};
use std::sync::atomic;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use shuttle::sync::atomic::fence;

pub use crate::epoch::{Guard, pin};

pub type AtomicBool = Shared<atomic::AtomicBool>;
pub type AtomicI64 = Shared<atomic::AtomicI64>;
pub type AtomicPtr<T> = Shared<atomic::AtomicPtr<T>>;
pub type AtomicU8 = Shared<atomic::AtomicU8>;
pub type AtomicU32 = Shared<atomic::AtomicU32>;
pub type AtomicU64 = Shared<atomic::AtomicU64>;
pub type AtomicUsize = Shared<atomic::AtomicUsize>;

/// Tells an object from a freed one, and from a new one at the same address.
pub struct Canary(atomic::AtomicU64);

impl Canary {
    const ALIVE: u64 = 0xA11E << 48;

    /// Lets other threads run, and fails if the object is freed before or meanwhile.
    pub fn switch_threads(&self) {
        if std::thread::panicking() {
            return;
        }
        let serial = self.0.load(Relaxed);
        assert!(serial >> 48 << 48 == Self::ALIVE, "used after it was freed");
        crate::schedule::step();
        assert!(self.0.load(Relaxed) == serial, "freed or overwritten while in use");
    }
}

impl Default for Canary {
    fn default() -> Self {
        static NEXT: atomic::AtomicU64 = atomic::AtomicU64::new(Canary::ALIVE);
        Self(NEXT.fetch_add(1, Relaxed).into())
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        self.0.store(0, Relaxed);
        // The store is to memory that is about to be freed, so it would be optimised away.
        std::hint::black_box(&self.0);
    }
}

/// An atomic or a concurrent queue, each of whose operations is one step.
#[derive(Default)]
pub struct Shared<T>(T, Canary);

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.1.switch_threads();
        &self.0
    }
}

macro_rules! constructors {
    ($($name:ident$(<$parameter:ident>)?($value:ty)),*) => {$(
        impl$(<$parameter>)? $name$(<$parameter>)? {
            pub fn new(value: $value) -> Self {
                Self(value.into(), Canary::default())
            }
        }
    )*};
}

constructors!(AtomicBool(bool), AtomicI64(i64), AtomicPtr<T>(*mut T));
constructors!(AtomicU8(u8), AtomicU32(u32), AtomicU64(u64), AtomicUsize(usize));

pub type SegQueue<T> = Shared<crossbeam_queue::SegQueue<T>>;

impl<T> SegQueue<T> {
    pub fn new() -> Self {
        Self::default()
    }
}

#[derive(Default)]
pub struct Mutex<T>(shuttle::sync::Mutex<T>);

/// Empty only while its thread waits on a `Condvar`.
pub struct MutexGuard<'a, T>(Option<shuttle::sync::MutexGuard<'a, T>>);

impl<T> Mutex<T> {
    pub fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(Some(self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())))
    }

    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok().map(|guard| MutexGuard(Some(guard)))
    }

    /// Gives up at once, as if the holder had stalled.
    pub fn try_lock_for(&self, _: Duration) -> Option<MutexGuard<'_, T>> {
        self.try_lock()
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().unwrap()
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().unwrap()
    }
}

#[derive(Default)]
pub struct RwLock<T>(shuttle::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub fn read(&self) -> impl Deref<Target = T> {
        self.0.read().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn write(&self) -> impl DerefMut<Target = T> {
        self.0.write().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

#[derive(Default)]
pub struct Condvar(shuttle::sync::Condvar);

impl Condvar {
    /// Never times out, so that a lost wake-up shows as a deadlock.
    pub fn wait_for<T>(&self, guard: &mut MutexGuard<'_, T>, _: Duration) {
        guard.0 = guard.0.take().map(|held| self.0.wait(held).unwrap());
    }

    pub fn notify_all(&self) {
        self.0.notify_all();
    }
}
