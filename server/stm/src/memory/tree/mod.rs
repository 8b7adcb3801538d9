//! The boxes in key order: a B+ tree whose nodes never change.
//!
//! An edit copies the paths that it touches and swaps the root with one compare-and-swap, so
//! readers take no lock and any helper can attempt the same edit. Only a new or collected key edits
//! the tree; a write to an existing key goes to its box. Branches count the keys beneath them, which
//! finds the *n*th key without a scan.

#![allow(unsafe_code)]

mod draft;
mod edit;
mod walk;

use std::ptr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use self::draft::Drafts;
use self::edit::Edit;
use self::walk::MAYBE_PRESENT;
use super::Value;
use super::vbox::VBox;
use crate::range::Span;
use crate::sync::{AtomicPtr, Guard, Mutex, pin};

/// An editor waits this long for its turn, which is many times what an edit takes.
const PATIENCE: Duration = Duration::from_millis(2);
/// An edit that leaves this many nodes hands them to the epoch collector at once. They would
/// otherwise stay with the thread until it has more garbage, which may be never.
const FLUSH_FROM_NODES: usize = 16;

/// The entries of a node, in a leaked `Box` that the tree frees.
#[derive(Clone)]
enum Node<'g, V> {
    Leaf(&'g [VBox<'g, V>]),
    Branch(&'g [Subtree<'g, V>]),
}

struct Subtree<'g, V> {
    first: VBox<'g, V>,
    count: usize,
    node: Node<'g, V>,
    /// The version since which all its keys are deleted, if a walk has noticed; see `walk`.
    absent_since: AtomicU64,
}

impl<'g, V> Subtree<'g, V> {
    fn new(first: VBox<'g, V>, count: usize, node: Node<'g, V>) -> Self {
        Self { first, count, node, absent_since: AtomicU64::new(MAYBE_PRESENT) }
    }
}

impl<V: Clone> Clone for Subtree<'_, V> {
    fn clone(&self) -> Self {
        let absent_since = AtomicU64::new(self.absent_since.load(Relaxed));
        Self { first: self.first, count: self.count, node: self.node.clone(), absent_since }
    }
}

/// One state of the tree.
pub(super) struct Root<'g, V> {
    top: Option<Subtree<'g, V>>,
    /// How many boxes were ever inserted.
    pub inserted: u64,
}

/// Owns its nodes and the boxes in them.
pub(super) struct Tree<V: Value> {
    root: AtomicPtr<Root<'static, V>>,
    /// Editors take turns, or a large edit would lose to every small one. This only spares them
    /// wasted work: one that has waited for [`PATIENCE`] goes ahead without its turn.
    turn: CachePadded<Mutex<()>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// Adds the boxes, each in place of a retired one with the same key. Any other refuses it.
    Insert,
    /// Takes out these very boxes, where they are still present.
    Remove,
    /// Replaces the nodes above the boxes, which drops their notes of absence.
    Touch,
}

impl<V: Value> Tree<V> {
    pub fn new() -> Self {
        let root = AtomicPtr::new(Box::into_raw(Box::new(Root { top: None, inserted: 0 })));
        Self { root, turn: CachePadded::default() }
    }

    #[inline]
    pub fn root<'g>(&'g self, _: &'g Guard) -> &'g Root<'g, V> {
        // SAFETY: the root is never null, and what it reaches is freed only after the guard.
        unsafe { &*self.root.load(Acquire) }
    }

    /// Applies `change`, and returns the boxes that were refused, in order.
    ///
    /// # Safety
    /// `boxes` is sorted by key without repeats. Inserted boxes stay allocated until the epoch after
    /// their removal, and belong to the tree until then.
    pub unsafe fn edit<'b>(&self, change: Change, boxes: &[VBox<'b, V>]) -> Vec<VBox<'b, V>> {
        // This guard keeps the drafts' leaves from being freed, and their addresses from being reused.
        let drafting = (change == Change::Insert).then(pin);
        let top = drafting.as_ref().and_then(|guard| self.root(guard).top.as_ref());
        let drafts = Drafts::new(top, boxes);
        let turn = self.turn.try_lock_for(PATIENCE);
        loop {
            let guard = &pin();
            let root = self.root(guard);
            let mut edit = Edit::new(change, &drafts);
            let top = edit.apply(root.top.as_ref(), boxes);
            let Edit { created, replaced, refused, .. } = edit;
            let added = if change == Change::Insert { boxes.len() - refused.len() } else { 0 };
            let new = Box::into_raw(Box::new(Root { top, inserted: root.inserted + added as u64 }));
            let old = ptr::from_ref(root).cast_mut();
            if self.root.compare_exchange(old.cast(), new.cast(), AcqRel, Acquire).is_err() {
                // SAFETY: no other thread has seen this root and these nodes.
                unsafe { free(new, created) };
                continue;
            }
            drop(turn);
            let is_large = replaced.len() >= FLUSH_FROM_NODES;
            // SAFETY: the tree no longer reaches this root and these nodes.
            unsafe { guard.defer_unchecked(move || free(old, replaced)) };
            if is_large {
                guard.flush();
            }
            // SAFETY: these are some of `boxes`, which last for `'b`.
            return refused.iter().map(|vbox| unsafe { VBox::from_ptr(vbox.as_ptr()) }).collect();
        }
    }
}

/// # Safety
/// Nothing uses the root or the nodes afterwards, and each is given once. The boxes are not touched.
unsafe fn free<V>(root: *mut Root<'_, V>, nodes: Vec<Node<'_, V>>) {
    // SAFETY: the root came from a box, and the caller vouches for the rest.
    unsafe {
        drop(Box::from_raw(root));
        nodes.into_iter().for_each(|node| node.free());
    }
}

impl<V: Value> Drop for Tree<V> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the tree, and it reaches each node and box once.
        unsafe {
            let root = Box::from_raw(self.root.load(Acquire));
            let mut nodes: Vec<_> = root.top.into_iter().map(|top| top.node).collect();
            while let Some(node) = nodes.pop() {
                match node {
                    Node::Leaf(boxes) => boxes.iter().for_each(|vbox| vbox.free()),
                    Node::Branch(children) => nodes.extend(children.iter().map(|c| c.node.clone())),
                }
                node.free();
            }
        }
    }
}

impl<'g, V: Value> Root<'g, V> {
    pub fn get(&self, key: &[u8]) -> Option<VBox<'g, V>> {
        let mut node = &self.top.as_ref()?.node;
        loop {
            match node {
                Node::Branch(children) => {
                    node = &children[child_for(children, |first| first <= key)].node;
                }
                Node::Leaf(boxes) => {
                    return boxes
                        .binary_search_by(|vbox| vbox.key().cmp(key))
                        .ok()
                        .map(|i| boxes[i]);
                }
            }
        }
    }

    /// The ranks of the boxes in `span`, the lowest key in the tree having rank 0.
    pub fn ranks(&self, span: &Span) -> std::ops::Range<usize> {
        let start = self.count_while(|key| span.starts_after(key));
        start..self.count_while(|key| !span.ends_before(key)).max(start)
    }

    /// Counts the leading keys that satisfy `before`.
    fn count_while(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        let Some(mut subtree) = self.top.as_ref() else { return 0 };
        let mut count = 0;
        loop {
            match subtree.node {
                Node::Branch(children) => {
                    let child = child_for(children, &before);
                    count += children[..child].iter().map(|child| child.count).sum::<usize>();
                    subtree = &children[child];
                }
                Node::Leaf(boxes) => return count + boxes.partition_point(|b| before(b.key())),
            }
        }
    }
}

/// The last child whose first key satisfies `before`, or else the first child.
fn child_for<V: Value>(children: &[Subtree<'_, V>], before: impl Fn(&[u8]) -> bool) -> usize {
    children[1..].partition_point(|child| before(child.first.key()))
}

impl<V> Node<'_, V> {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(boxes) => boxes.len(),
            Self::Branch(children) => children.len(),
        }
    }

    /// # Safety
    /// Nothing uses the node afterwards.
    unsafe fn free(self) {
        // SAFETY: `Edit` leaked these slices from boxes.
        unsafe {
            match self {
                Self::Leaf(boxes) => drop(Box::from_raw(ptr::from_ref(boxes).cast_mut())),
                Self::Branch(children) => drop(Box::from_raw(ptr::from_ref(children).cast_mut())),
            }
        }
    }
}
