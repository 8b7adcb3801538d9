//! The part of a large insertion that needs no turn: finding each box's leaf, and its place there.
//!
//! That is nearly all of the work, since it compares keys. A leaf never changes, and its range of keys
//! only grows while it is in the tree. So a draft holds for as long as its leaf is there, whatever
//! other editors have done meanwhile.

use std::ptr;

use super::edit::{merge_leaf, next_child};
use super::{Change, Node, Subtree, VBox, Value};

/// Fewer boxes than this are inserted without drafts.
const FEWEST_BOXES: usize = if cfg!(test) { 2 } else { 64 };

/// What one leaf becomes with some consecutive boxes of the insertion.
struct Draft<'g, V> {
    leaf: &'g [VBox<'g, V>],
    boxes: &'g [VBox<'g, V>],
    entries: Vec<VBox<'g, V>>,
}

/// In key order.
pub(super) struct Drafts<'g, V>(Vec<Draft<'g, V>>);

impl<'g, V: Value> Drafts<'g, V> {
    pub fn new(top: Option<&Subtree<'g, V>>, boxes: &'g [VBox<'g, V>]) -> Self {
        let mut drafts = Self(Vec::new());
        if let Some(top) = top.filter(|_| boxes.len() >= FEWEST_BOXES) {
            drafts.add(top, boxes);
        }
        drafts
    }

    fn add(&mut self, subtree: &Subtree<'g, V>, mut boxes: &'g [VBox<'g, V>]) {
        match subtree.node {
            Node::Leaf(leaf) => {
                let mut refused = Vec::new();
                let entries = merge_leaf(Change::Insert, leaf, boxes, &mut refused);
                self.0.extend(refused.is_empty().then_some(Draft { leaf, boxes, entries }));
            }
            Node::Branch(mut children) => {
                while !boxes.is_empty() {
                    let (index, count) = next_child(children, boxes);
                    self.add(&children[index], &boxes[..count]);
                    (children, boxes) = (&children[index + 1..], &boxes[count..]);
                }
            }
        }
    }

    /// What [`next_child`] gives, if the next boxes were drafted for one of these children. The last
    /// child has to take all that are left, so it is not asked about.
    pub fn next_child(
        &self,
        children: &[Subtree<'_, V>],
        boxes: &[VBox<'_, V>],
    ) -> Option<(usize, usize)> {
        let draft = self.starting_with(boxes)?;
        let is_drafted = |child: &Subtree<V>| match child.node {
            Node::Leaf(leaf) => ptr::addr_eq(leaf, draft.leaf),
            Node::Branch(_) => false,
        };
        Some((children[..children.len() - 1].iter().position(is_drafted)?, draft.boxes.len()))
    }

    /// The entries of `leaf` with exactly these boxes, if that was drafted.
    pub fn entries(&self, leaf: &[VBox<'_, V>], boxes: &[VBox<'_, V>]) -> Option<&[VBox<'g, V>]> {
        let draft = self.starting_with(boxes)?;
        (ptr::addr_eq(leaf, draft.leaf) && boxes.len() == draft.boxes.len())
            .then_some(&draft.entries)
    }

    /// `boxes` is a part of the very list that was drafted.
    fn starting_with(&self, boxes: &[VBox<'_, V>]) -> Option<&Draft<'g, V>> {
        let start = |draft: &Draft<V>| draft.boxes.as_ptr().addr();
        self.0.binary_search_by_key(&boxes.as_ptr().addr(), start).ok().map(|at| &self.0[at])
    }
}
