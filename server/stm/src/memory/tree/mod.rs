//! The boxes in key order: a B+ tree whose nodes never change.
//!
//! An edit copies the paths that it touches and swaps the root with one compare-and-swap, so
//! readers take no lock and any helper can attempt the same edit. Only a new or collected key edits
//! the tree; a write to an existing key goes to its box. Branches count the keys beneath them, which
//! finds the *n*th key without a scan.

#![allow(unsafe_code)]

mod edit;

use std::ops::ControlFlow;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use self::edit::Edit;
use super::Value;
use super::vbox::VBox;
use crate::range::Span;
use crate::sync::{AtomicPtr, Guard};

/// The entries of a node, in a leaked `Box` that the tree frees.
#[derive(Clone)]
enum Node<'g, V> {
    Leaf(&'g [VBox<'g, V>]),
    Branch(&'g [Subtree<'g, V>]),
}

#[derive(Clone)]
struct Subtree<'g, V> {
    first: VBox<'g, V>,
    count: usize,
    node: Node<'g, V>,
}

/// One state of the tree.
pub(super) struct Root<'g, V> {
    top: Option<Subtree<'g, V>>,
    /// How many boxes were ever inserted.
    pub inserted: u64,
}

/// Owns its nodes and the boxes in them.
pub(super) struct Tree<V: Value>(AtomicPtr<Root<'static, V>>);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    /// Adds the boxes, each in place of any with the same key.
    Insert,
    /// Takes out these very boxes, where they are still present.
    Remove,
}

impl<V: Value> Tree<V> {
    pub fn new() -> Self {
        Self(AtomicPtr::new(Box::into_raw(Box::new(Root { top: None, inserted: 0 }))))
    }

    #[inline]
    pub fn root<'g>(&'g self, _: &'g Guard) -> &'g Root<'g, V> {
        // SAFETY: the root is never null, and what it reaches is freed only after the guard.
        unsafe { &*self.0.load(Acquire) }
    }

    /// Applies `change` to `root` and returns true, unless the tree has moved on from `root`.
    ///
    /// # Safety
    /// `boxes` is sorted by key without repeats. Inserted boxes stay allocated until the epoch after
    /// their removal, and belong to the tree until then.
    pub unsafe fn edit<'g>(
        &self,
        root: &'g Root<'g, V>,
        change: Change,
        boxes: &[VBox<'g, V>],
        guard: &'g Guard,
    ) -> bool {
        let mut edit = Edit { change, created: Vec::new(), replaced: Vec::new() };
        let top = edit.apply(root.top.as_ref(), boxes);
        let added = if change == Change::Insert { boxes.len() as u64 } else { 0 };
        let new = Box::into_raw(Box::new(Root { top, inserted: root.inserted + added }));
        let old = ptr::from_ref(root).cast_mut();
        let swapped = self.0.compare_exchange(old.cast(), new.cast(), AcqRel, Acquire).is_ok();
        let (root, nodes) = if swapped { (old, edit.replaced) } else { (new, edit.created) };
        // SAFETY: the tree no longer reaches this root and these nodes, or never did, and each is
        // listed once. Freeing a node does not touch the boxes in it.
        unsafe {
            guard.defer_unchecked(move || {
                drop(Box::from_raw(root));
                nodes.into_iter().for_each(|node| node.free());
            });
        }
        swapped
    }
}

impl<V: Value> Drop for Tree<V> {
    fn drop(&mut self) {
        // SAFETY: nobody else can reach the tree, and it reaches each node and box once.
        unsafe {
            let root = Box::from_raw(self.0.load(Acquire));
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

    /// Shows `visit` the boxes with these ranks until it breaks.
    pub fn walk(
        &self,
        ranks: std::ops::Range<usize>,
        reverse: bool,
        visit: &mut impl FnMut(VBox<'g, V>) -> ControlFlow<()>,
    ) {
        if let Some(top) = &self.top {
            let _ = top.walk(0, &ranks, reverse, visit);
        }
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

impl<'g, V: Value> Subtree<'g, V> {
    fn walk(
        &self,
        first_rank: usize,
        ranks: &std::ops::Range<usize>,
        reverse: bool,
        visit: &mut impl FnMut(VBox<'g, V>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let start = ranks.start.saturating_sub(first_rank);
        let end = ranks.end.saturating_sub(first_rank).min(self.count);
        if start >= end {
            return ControlFlow::Continue(());
        }
        match self.node {
            Node::Leaf(boxes) if reverse => {
                boxes[start..end].iter().rev().try_for_each(|b| visit(*b))
            }
            Node::Leaf(boxes) => boxes[start..end].iter().try_for_each(|vbox| visit(*vbox)),
            Node::Branch(children) if reverse => {
                let mut rank = first_rank + self.count;
                children.iter().rev().try_for_each(|child| {
                    rank -= child.count;
                    child.walk(rank, ranks, reverse, visit)
                })
            }
            Node::Branch(children) => {
                let mut rank = first_rank;
                children.iter().try_for_each(|child| {
                    rank += child.count;
                    child.walk(rank - child.count, ranks, reverse, visit)
                })
            }
        }
    }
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
