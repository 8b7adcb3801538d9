//! Copies the paths that an edit touches. It frees nothing, and only lists what is to be freed.

use super::draft::Drafts;
use super::{Change, Node, Subtree, VBox, Value, child_for};
use crate::memory::paths::Path;

const MAX_ENTRIES: usize = if cfg!(test) { 4 } else { 32 };
const MIN_ENTRIES: usize = if cfg!(test) { 2 } else { 8 };

/// Builds the nodes of a new root, and remembers which to free if it wins and which if it loses.
pub(super) struct Edit<'g, V> {
    change: Change,
    drafts: &'g Drafts<'g, V>,
    pub created: Vec<Node<'g, V>>,
    pub replaced: Vec<Node<'g, V>>,
    /// The boxes that were not inserted, since their keys have one.
    pub refused: Vec<VBox<'g, V>>,
}

impl<'g, V: Value> Edit<'g, V> {
    pub fn new(change: Change, drafts: &'g Drafts<'g, V>) -> Self {
        Self { change, drafts, created: Vec::new(), replaced: Vec::new(), refused: Vec::new() }
    }

    pub fn apply(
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
        while !boxes.is_empty() {
            let drafted = self.drafts.next_child(children, boxes);
            let (index, count) = drafted.unwrap_or_else(|| next_child(children, boxes));
            let (untouched, child, later) =
                (&children[..index], &children[index], &children[index + 1..]);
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
        present: &[VBox<'g, V>],
        boxes: &[VBox<'g, V>],
        out: &mut Vec<Subtree<'g, V>>,
    ) {
        if let Some(entries) = self.drafts.entries(present, boxes) {
            Path::DraftedLeaf.take();
            return self.push_leaves(entries, out);
        }
        let entries = merge_leaf(self.change, present, boxes, &mut self.refused);
        self.push_leaves(&entries, out);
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
            out.push(Subtree::new(entries[0], entries.len(), Node::Leaf(entries)));
        }
    }

    fn push_branches(&mut self, children: &[Subtree<'g, V>], out: &mut Vec<Subtree<'g, V>>) {
        for entries in even_nodes(children) {
            self.created.push(Node::Branch(entries));
            let count = entries.iter().map(|child| child.count).sum();
            out.push(Subtree::new(entries[0].first, count, Node::Branch(entries)));
        }
    }
}

/// The child that gets the first of `boxes`, and how many of them it gets.
pub(super) fn next_child<V: Value>(
    children: &[Subtree<'_, V>],
    boxes: &[VBox<'_, V>],
) -> (usize, usize) {
    let index = child_for(children, |first| first <= boxes[0].key());
    let count = children.get(index + 1).map_or(boxes.len(), |neighbour| {
        boxes.partition_point(|vbox| vbox.key() < neighbour.first.key())
    });
    (index, count)
}

/// The entries of a leaf after `change`.
pub(super) fn merge_leaf<'g, V: Value>(
    change: Change,
    mut present: &[VBox<'g, V>],
    boxes: &[VBox<'g, V>],
    refused: &mut Vec<VBox<'g, V>>,
) -> Vec<VBox<'g, V>> {
    let mut rebuilt = Vec::with_capacity(present.len() + boxes.len());
    for (place, &vbox) in boxes.iter().enumerate() {
        if present.is_empty() && change == Change::Insert {
            rebuilt.extend_from_slice(&boxes[place..]);
            break;
        }
        let (lower, rest) = present.split_at(present.partition_point(|p| p.key() < vbox.key()));
        rebuilt.extend_from_slice(lower);
        present = rest;
        let is_beyond = |next: &VBox<V>| boxes[boxes.len() - 1].key() < next.key();
        if place == 0 && change == Change::Insert && rest.first().is_some_and(is_beyond) {
            rebuilt.extend_from_slice(boxes);
            break;
        }
        let same_key = rest.first().filter(|found| found.key() == vbox.key());
        match (change, same_key) {
            (Change::Insert, Some(found)) if !found.is_retired() => refused.push(vbox),
            (Change::Insert, _) => {
                rebuilt.push(vbox);
                present = &rest[usize::from(same_key.is_some())..];
            }
            (Change::Remove, Some(found)) if found.as_ptr() == vbox.as_ptr() => {
                present = &rest[1..]
            }
            (Change::Remove | Change::Touch, _) => {}
        }
    }
    rebuilt.extend_from_slice(present);
    rebuilt
}

/// Copies `entries` into as few nodes as will hold them, all of about one size.
fn even_nodes<'g, T: Clone + 'g>(entries: &[T]) -> impl Iterator<Item = &'g [T]> {
    let nodes = entries.len().div_ceil(MAX_ENTRIES);
    (0..nodes).map(move |node| {
        let part = &entries[node * entries.len() / nodes..(node + 1) * entries.len() / nodes];
        &*Box::leak(Box::<[T]>::from(part))
    })
}
