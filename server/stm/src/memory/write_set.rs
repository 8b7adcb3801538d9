//! A write set: writes in key order that no longer change, and so are shared and not copied.
//!
//! A future's writes pass into its timeline, its parent's effects, the commit and the log as *pieces*,
//! each a reference to a stretch of the list that the future itself filled.

use std::ops::{Deref, Range};
use std::sync::Arc;

use smallvec::SmallVec;

use super::Write;
use crate::key::Key;
use crate::range::Span;

/// Some writes in key order, at least one, and at most one for each key.
pub(crate) struct Piece<V> {
    list: Arc<Vec<Write<V>>>,
    range: Range<usize>,
}

/// Pieces in key order that do not overlap.
pub(crate) struct WriteSet<V> {
    pieces: SmallVec<[Piece<V>; 1]>,
    len: usize,
}

impl<V> Piece<V> {
    pub fn new(list: Vec<Write<V>>) -> Self {
        assert!(!list.is_empty(), "a piece is never empty");
        debug_assert!(list.is_sorted_by(|a, b| a.key.key < b.key.key));
        Self { range: 0..list.len(), list: Arc::new(list) }
    }

    /// The writes at these places in the piece.
    pub fn slice(&self, places: Range<usize>) -> Self {
        assert!(places.start < places.end && places.end <= self.len(), "a slice is in its piece");
        let range = self.range.start + places.start..self.range.start + places.end;
        Self { list: Arc::clone(&self.list), range }
    }

    /// Takes in `next` and returns true, if that follows directly in the same list.
    pub fn extend_by(&mut self, next: &Self) -> bool {
        let follows = Arc::ptr_eq(&self.list, &next.list) && self.range.end == next.range.start;
        if follows {
            self.range.end = next.range.end;
        }
        follows
    }

    #[inline]
    pub fn first_key(&self) -> &Key {
        &self.list[self.range.start].key.key
    }

    #[inline]
    pub fn last_key(&self) -> &Key {
        &self.list[self.range.end - 1].key.key
    }
}

impl<V> Deref for Piece<V> {
    type Target = [Write<V>];

    #[inline]
    fn deref(&self) -> &[Write<V>] {
        &self.list[self.range.clone()]
    }
}

impl<V> Clone for Piece<V> {
    fn clone(&self) -> Self {
        Self { list: Arc::clone(&self.list), range: self.range.clone() }
    }
}

/// The write of `key` among writes in key order.
#[inline]
pub(crate) fn find<'w, V>(sorted: &'w [Write<V>], key: &Key) -> Option<&'w Write<V>> {
    sorted.binary_search_by(|write| write.key.key.cmp(key)).ok().map(|place| &sorted[place])
}

/// Where the keys of `span` stand among writes in key order.
pub(crate) fn places_in<V>(sorted: &[Write<V>], span: &Span) -> Range<usize> {
    let start = sorted.partition_point(|write| span.starts_after(&write.key.key));
    start..start + sorted[start..].partition_point(|write| !span.ends_before(&write.key.key))
}

impl<V> WriteSet<V> {
    pub fn new(pieces: impl IntoIterator<Item = Piece<V>>) -> Self {
        let pieces: SmallVec<[_; 1]> = pieces.into_iter().collect();
        assert!(pieces.is_sorted_by(|a, b| a.last_key() < b.first_key()), "pieces do not overlap");
        Self { len: pieces.iter().map(|piece| piece.len()).sum(), pieces }
    }

    /// `list` is in key order, and no key repeats.
    #[inline]
    pub fn of_sorted(list: Vec<Write<V>>) -> Self {
        match list.len() {
            0 => Self::default(),
            len => Self { len, pieces: SmallVec::from_buf([Piece::new(list)]) },
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn pieces(&self) -> &[Piece<V>] {
        &self.pieces
    }

    pub fn iter(&self) -> impl Iterator<Item = &Write<V>> + Clone {
        self.pieces.iter().flat_map(|piece| piece.iter())
    }

    pub fn get(&self, key: &Key) -> Option<&Write<V>> {
        find(self.pieces.get(self.pieces.partition_point(|piece| piece.last_key() < key))?, key)
    }

    /// The writes in `span`, in key order.
    pub fn within<'w>(&'w self, span: &'w Span) -> impl Iterator<Item = &'w Write<V>> {
        let first = self.pieces.partition_point(|piece| span.starts_after(piece.last_key()));
        self.pieces[first..]
            .iter()
            .take_while(|piece| !span.ends_before(piece.first_key()))
            .flat_map(|piece| &piece[places_in(piece, span)])
    }

    /// The writes from the key `start` on, in key order.
    pub fn starting_at(&self, start: &[u8]) -> impl Iterator<Item = &Write<V>> + use<'_, V> {
        let rest = &self.pieces[self.pieces.partition_point(|piece| &**piece.last_key() < start)..];
        let first = rest.first().map_or(&[][..], |piece| {
            &piece[piece.partition_point(|write| &*write.key.key < start)..]
        });
        first.iter().chain(rest.iter().skip(1).flat_map(|piece| piece.iter()))
    }

    /// Whether it writes a key in `span`.
    pub fn meets(&self, span: &Span) -> bool {
        self.within(span).next().is_some()
    }
}

impl<V> Default for WriteSet<V> {
    fn default() -> Self {
        Self { pieces: SmallVec::new(), len: 0 }
    }
}

impl<V> Clone for WriteSet<V> {
    fn clone(&self) -> Self {
        Self { pieces: self.pieces.clone(), len: self.len }
    }
}
