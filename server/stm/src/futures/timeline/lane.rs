//! A lane of a timeline: stretches of writes that do not overlap, in key order.
//!
//! A future that works through its own part of a range leaves one stretch, and adding it costs the
//! same however long it is. One that writes in two ranges leaves two, since a stretch is cut where
//! another fits between two of its keys.

use std::collections::BTreeMap;
use std::ops::Bound::Unbounded;

use super::Stretch;
use crate::key::Key;
use crate::memory::{Path, Write, find, places_in};
use crate::range::{Span, beyond};

/// By last key.
pub(super) struct Lane<V>(BTreeMap<Key, Stretch<V>>);

impl<V> Lane<V> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn stretches(&self) -> impl Iterator<Item = &Stretch<V>> {
        self.0.values()
    }

    /// How many of the first of the `sorted` writes fit before the lane's next key.
    pub fn room_for(&self, sorted: &[Write<V>]) -> usize {
        let first = &sorted[0].key.key;
        let Some((_, Stretch { piece, .. })) = self.0.range::<Key, _>(first..).next() else {
            return sorted.len();
        };
        let next = &piece[piece.partition_point(|write| write.key.key < *first)].key.key;
        sorted.partition_point(|write| write.key.key < *next)
    }

    /// Adds a stretch that it has room for.
    pub fn add(&mut self, new: Stretch<V>) {
        debug_assert_eq!(self.room_for(&new.piece), new.piece.len());
        Path::Stretch.take();
        let first = new.piece.first_key();
        let next = self.0.range_mut::<Key, _>(first..).next().map(|(_, next)| next);
        if let Some(Stretch { part, piece }) = next.filter(|next| next.piece.first_key() < first) {
            Path::StretchCut.take();
            let cut = piece.partition_point(|write| write.key.key < *first);
            let lower = Stretch { part: *part, piece: piece.slice(0..cut) };
            *piece = piece.slice(cut..piece.len());
            self.0.insert(lower.piece.last_key().clone(), lower);
        }
        self.0.insert(new.piece.last_key().clone(), new);
    }

    /// The write of `key`, and its part.
    pub fn get(&self, key: &Key) -> Option<(u32, &Write<V>)> {
        let (_, stretch) = self.0.range::<Key, _>(key..).next()?;
        Some((stretch.part, find(&stretch.piece, key)?))
    }

    /// The writes in `span` of the parts that are `wanted`, in key order, each with its part.
    pub fn within<'a>(
        &'a self,
        span: &'a Span,
        wanted: impl Fn(u32) -> bool,
    ) -> impl DoubleEndedIterator<Item = (u32, &'a Write<V>)> {
        let ending_inside = span.bounds().map(|bounds| self.0.range::<Key, _>(bounds));
        let ending_beyond =
            beyond(&span.high).and_then(|bound| self.0.range::<Key, _>((bound, Unbounded)).next());
        let stretches = ending_inside.into_iter().flatten().chain(ending_beyond);
        stretches.filter(move |(_, stretch)| wanted(stretch.part)).flat_map(|(_, stretch)| {
            let writes = &stretch.piece[places_in(&stretch.piece, span)];
            writes.iter().map(|write| (stretch.part, write))
        })
    }
}
