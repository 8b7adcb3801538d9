//! Shares the member names of documents that have the same ones.
//!
//! Each thread remembers the shapes that it has packed lately, so no lock is taken and cores do not
//! fight over one reference count. Only documents own a shape, and it is freed with the last of them.

use std::cell::RefCell;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use foldhash::HashMap;

/// A shape is shared from this use on. Names that hold ids seldom get that far.
const USES_BEFORE_SHARING: u8 = 4;
/// A thread that has met this many shapes forgets them all, and soon meets the common ones again.
const MOST_REMEMBERED: usize = 1792;

/// Boxed twice, so that the pointer is one word and a `Weak` does not keep the names.
pub(crate) type Shape = Arc<Box<[u8]>>;

#[derive(Default)]
struct Remembered {
    uses: u8,
    shape: Weak<Box<[u8]>>,
}

thread_local! {
    /// By the hash of the names.
    static RECENT: RefCell<HashMap<u64, Remembered>> = RefCell::default();
}

/// The shared copy of `names`, if they are worth one.
#[inline]
pub(crate) fn share(names: &[u8]) -> Option<Shape> {
    if names.len() <= size_of::<Shape>() {
        return None;
    }
    let found = RECENT.try_with(|recent| {
        let recent = &mut *recent.borrow_mut();
        if recent.len() >= MOST_REMEMBERED {
            recent.clear();
        }
        let Remembered { uses, shape } = recent.entry(recent.hasher().hash_one(names)).or_default();
        if let Some(shape) = shape.upgrade() {
            return (**shape == *names).then_some(shape);
        }
        *uses = uses.saturating_add(1);
        let new = (*uses >= USES_BEFORE_SHARING).then(|| Shape::new(names.into()))?;
        *shape = Arc::downgrade(&new);
        Some(new)
    });
    found.ok().flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shape_is_shared_once_it_repeats_and_freed_with_its_last_user() {
        let shapes: Vec<_> = (0..6).map(|_| share(b"some member names")).collect();
        let [None, None, None, Some(first), Some(_), Some(last)] = &shapes[..] else { panic!() };
        assert!(Arc::ptr_eq(first, last));
        let watched = Arc::downgrade(first);
        drop(shapes);
        assert!(watched.upgrade().is_none());
    }

    #[test]
    fn names_that_never_repeat_are_not_shared_and_take_bounded_room() {
        for id in 0..10 * MOST_REMEMBERED {
            assert!(share(format!("the member {id}").as_bytes()).is_none());
        }
        assert!(RECENT.with_borrow(HashMap::len) <= MOST_REMEMBERED);
    }
}
