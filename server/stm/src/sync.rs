//! The synchronisation types of the lock-free code, gathered so that the model tests can compile
//! the same source against a checker's types.

pub(crate) use std::sync::atomic::{
    AtomicBool, AtomicI64, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, fence,
};

pub(crate) use crossbeam_epoch::{Guard, pin};
pub(crate) use crossbeam_queue::SegQueue;
pub(crate) use parking_lot::{Condvar, Mutex, RwLock};
