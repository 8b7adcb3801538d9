//! Visiting boxes by rank, and passing over runs of deleted keys.
//!
//! A deleted key keeps its box while an old snapshot may read it. A queue that is emptied from the
//! front would then have each scan walk over all the keys taken so far. So a walk that finds a whole
//! subtree deleted notes there since which version, and later walks pass it in one step. The note is
//! never taken back: a commit that gives such a key a value again replaces the nodes above its box.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::Relaxed;

use super::{Node, Root, Subtree};
use crate::memory::paths::Path;
use crate::memory::vbox::VBox;
use crate::memory::{Value, Version};

/// One call of `skip_absent` looks at no more boxes than about this, so a scan can be interrupted.
const MOST_SKIPPED_BOXES: usize = 2048;

/// The note of a subtree that is not known to be deleted.
pub(super) const MAYBE_PRESENT: u64 = u64::MAX;

impl<'g, V: Value> Root<'g, V> {
    /// The box with this rank, which exists.
    pub fn at(&self, mut rank: usize) -> VBox<'g, V> {
        let mut subtree = self.top.as_ref().expect("the tree has a box of that rank");
        loop {
            match subtree.node {
                Node::Leaf(boxes) => return boxes[rank],
                Node::Branch(children) => {
                    let mut children = children.iter();
                    subtree = loop {
                        let child = children.next().expect("the counts add up");
                        let Some(beyond) = rank.checked_sub(child.count) else { break child };
                        rank = beyond;
                    };
                }
            }
        }
    }

    /// Shows `visit` the boxes with these ranks until it breaks. It may leave out those whose keys
    /// are absent at `version` and ever since.
    #[inline]
    pub fn walk(
        &self,
        ranks: Range<usize>,
        reverse: bool,
        version: Version,
        visit: &mut impl FnMut(VBox<'g, V>) -> ControlFlow<()>,
    ) {
        let Some(top) = &self.top else { return };
        let walk = Walk { ranks, reverse, version };
        let _ = walk.leaves(top, 0, &mut |_| {}, &mut |boxes, _| {
            // Neighbours in the tree need not be neighbours in memory.
            boxes.iter().for_each(|vbox| vbox.warm());
            match reverse {
                true => boxes.iter().rev().try_for_each(|vbox| visit(*vbox)),
                false => boxes.iter().try_for_each(|vbox| visit(*vbox)),
            }
        });
    }

    /// `ranks` without some or all of the boxes at its near end that `walk` may leave out.
    pub fn skip_absent(
        &self,
        ranks: Range<usize>,
        reverse: bool,
        version: Version,
    ) -> Range<usize> {
        let Some(top) = &self.top else { return ranks };
        let (walk, mut looked_at) = (Walk { ranks, reverse, version }, 0);
        let is_absent = |vbox: &&VBox<V>| vbox.absent_since().is_some_and(|since| since <= version);
        let stop = walk.leaves(top, 0, &mut Subtree::note_absence, &mut |boxes, first_rank| {
            let absent = match reverse {
                true => boxes.iter().rev().take_while(is_absent).count(),
                false => boxes.iter().take_while(is_absent).count(),
            };
            looked_at += absent;
            if absent == boxes.len() && looked_at < MOST_SKIPPED_BOXES {
                return ControlFlow::Continue(());
            }
            ControlFlow::Break(first_rank + if reverse { boxes.len() - absent } else { absent })
        });
        match stop {
            ControlFlow::Break(end) if reverse => walk.ranks.start..end,
            ControlFlow::Break(start) => start..walk.ranks.end,
            ControlFlow::Continue(()) => 0..0,
        }
    }
}

struct Walk {
    ranks: Range<usize>,
    reverse: bool,
    version: Version,
}

impl Walk {
    /// Gives `visit` each leaf's share of the ranks, with the lowest rank in that share, and `leave`
    /// each subtree that it got through.
    #[inline]
    fn leaves<'g, V: Value, B>(
        &self,
        subtree: &Subtree<'g, V>,
        first_rank: usize,
        leave: &mut impl FnMut(&Subtree<'g, V>),
        visit: &mut impl FnMut(&'g [VBox<'g, V>], usize) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let start = self.ranks.start.saturating_sub(first_rank);
        let end = self.ranks.end.saturating_sub(first_rank).min(subtree.count);
        if start >= end {
            return ControlFlow::Continue(());
        }
        if subtree.absent_since().is_some_and(|since| since <= self.version) {
            Path::AbsentSubtree.take();
            return ControlFlow::Continue(());
        }
        match subtree.node {
            Node::Leaf(boxes) => visit(&boxes[start..end], first_rank + start)?,
            Node::Branch(children) if self.reverse => {
                let mut rank = first_rank + subtree.count;
                for child in children.iter().rev() {
                    rank -= child.count;
                    if rank < self.ranks.end && rank + child.count > self.ranks.start {
                        self.leaves(child, rank, leave, visit)?;
                    }
                }
            }
            Node::Branch(children) => {
                let mut rank = first_rank;
                for child in children {
                    if rank < self.ranks.end && rank + child.count > self.ranks.start {
                        self.leaves(child, rank, leave, visit)?;
                    }
                    rank += child.count;
                }
            }
        }
        leave(subtree);
        ControlFlow::Continue(())
    }
}

impl<V: Value> Subtree<'_, V> {
    #[inline]
    fn absent_since(&self) -> Option<Version> {
        Some(self.absent_since.load(Relaxed)).filter(|&since| since != MAYBE_PRESENT).map(Version)
    }

    /// Notes since when every key here is absent, if all are.
    fn note_absence(&self) {
        // A note of `ORIGIN` would hide boxes from a walk that wants them all.
        let first = Version::ORIGIN.next();
        let since = match self.node {
            Node::Leaf(boxes) => {
                boxes.iter().try_fold(first, |v, it| Some(v.max(it.absent_since()?)))
            }
            Node::Branch(parts) => {
                parts.iter().try_fold(first, |v, it| Some(v.max(it.absent_since()?)))
            }
        };
        since.into_iter().for_each(|since| self.absent_since.store(since.0, Relaxed));
    }
}
