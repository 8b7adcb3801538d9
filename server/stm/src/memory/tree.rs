//! The boxes in key order: a B+ tree whose nodes never change.
//!
//! An edit copies the paths that it touches and swaps the root with one compare-and-swap, so
//! readers take no lock and any helper can attempt the same edit. Only a new or collected key edits
//! the tree; a write to an existing key goes to its box. Branches count the keys beneath them, which
//! finds the *n*th key without a scan.

#![allow(unsafe_code)]

use std::ops::ControlFlow;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::Value;
use super::vbox::VBox;
use crate::range::Span;
use crate::sync::{AtomicPtr, Guard};

const MAX_ENTRIES: usize = if cfg!(test) { 4 } else { 32 };
const MIN_ENTRIES: usize = if cfg!(test) { 2 } else { 8 };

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

/// Builds the nodes of a new root, and remembers which to free if it wins and which if it loses.
struct Edit<'g, V> {
    change: Change,
    created: Vec<Node<'g, V>>,
    replaced: Vec<Node<'g, V>>,
}

impl<'g, V: Value> Edit<'g, V> {
    fn apply(
        &mut self,
        top: Option<&Subtree<'g, V>>,
        boxes: &[VBox<'g, V>],
    ) -> Option<Subtree<'g, V>> {
        let mut level = Vec::new();
        match top {
            Some(top) => self.rebuild(top, boxes, &mut level),
            None => self.rebuild_leaf(&[], boxes, &mut level),
        }
        while level.len() > 1 {
            let children = std::mem::take(&mut level);
            self.push_branches(&children, &mut level);
        }
        let mut top = level.pop()?;
        while let Node::Branch([only]) = top.node {
            self.replaced.push(top.node);
            top = only.clone();
        }
        Some(top)
    }

    /// Appends to `out` the subtrees, of the same height, that take the place of `subtree`.
    fn rebuild(
        &mut self,
        subtree: &Subtree<'g, V>,
        mut boxes: &[VBox<'g, V>],
        out: &mut Vec<Subtree<'g, V>>,
    ) {
        self.replaced.push(subtree.node.clone());
        let mut children = match subtree.node {
            Node::Leaf(present) => return self.rebuild_leaf(present, boxes, out),
            Node::Branch(children) => children,
        };
        let mut rebuilt = Vec::with_capacity(children.len() + 1);
        while let Some(next) = boxes.first() {
            let index = child_for(children, |first| first <= next.key());
            let (untouched, child, later) =
                (&children[..index], &children[index], &children[index + 1..]);
            let count = later.first().map_or(boxes.len(), |neighbour| {
                boxes.partition_point(|vbox| vbox.key() < neighbour.first.key())
            });
            rebuilt.extend_from_slice(untouched);
            self.rebuild(child, &boxes[..count], &mut rebuilt);
            self.merge_if_small(&mut rebuilt);
            (children, boxes) = (later, &boxes[count..]);
        }
        rebuilt.extend_from_slice(children);
        self.push_branches(&rebuilt, out);
    }

    fn rebuild_leaf(
        &mut self,
        mut present: &[VBox<'g, V>],
        boxes: &[VBox<'g, V>],
        out: &mut Vec<Subtree<'g, V>>,
    ) {
        let mut rebuilt = Vec::with_capacity(present.len() + boxes.len());
        for &vbox in boxes {
            let (lower, rest) = present.split_at(present.partition_point(|p| p.key() < vbox.key()));
            rebuilt.extend_from_slice(lower);
            let goes = rest.first().is_some_and(|found| match self.change {
                Change::Insert => found.key() == vbox.key(),
                Change::Remove => found.as_ptr() == vbox.as_ptr(),
            });
            present = &rest[usize::from(goes)..];
            if self.change == Change::Insert {
                rebuilt.push(vbox);
            }
        }
        rebuilt.extend_from_slice(present);
        self.push_leaves(&rebuilt, out);
    }

    /// Joins the last subtree to the one before it, if removals have left it nearly empty.
    fn merge_if_small(&mut self, subtrees: &mut Vec<Subtree<'g, V>>) {
        let [.., left, right] = &subtrees[..] else { return };
        if right.node.len() >= MIN_ENTRIES {
            return;
        }
        let pair = [left.node.clone(), right.node.clone()];
        subtrees.truncate(subtrees.len() - 2);
        match pair {
            [Node::Leaf(a), Node::Leaf(b)] => self.push_leaves(&[a, b].concat(), subtrees),
            [Node::Branch(a), Node::Branch(b)] => self.push_branches(&[a, b].concat(), subtrees),
            _ => unreachable!("siblings have the same height"),
        }
        self.replaced.extend(pair);
    }

    fn push_leaves(&mut self, boxes: &[VBox<'g, V>], out: &mut Vec<Subtree<'g, V>>) {
        for entries in even_nodes(boxes) {
            self.created.push(Node::Leaf(entries));
            out.push(Subtree {
                first: entries[0],
                count: entries.len(),
                node: Node::Leaf(entries),
            });
        }
    }

    fn push_branches(&mut self, children: &[Subtree<'g, V>], out: &mut Vec<Subtree<'g, V>>) {
        for entries in even_nodes(children) {
            self.created.push(Node::Branch(entries));
            let count = entries.iter().map(|child| child.count).sum();
            out.push(Subtree { first: entries[0].first, count, node: Node::Branch(entries) });
        }
    }
}

/// Copies `entries` into as few nodes as will hold them, all of about one size.
fn even_nodes<'g, T: Clone + 'g>(entries: &[T]) -> impl Iterator<Item = &'g [T]> {
    let nodes = entries.len().div_ceil(MAX_ENTRIES);
    (0..nodes).map(move |node| {
        let part = &entries[node * entries.len() / nodes..(node + 1) * entries.len() / nodes];
        &*Box::leak(Box::<[T]>::from(part))
    })
}
