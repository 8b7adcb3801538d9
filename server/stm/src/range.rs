//! Intervals of keys: the public [`Range`], and the [`Span`] that scans leave in read sets.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use crate::key::Key;

/// The keys from a start (included) to an end (excluded), and the direction of a scan over them.
///
/// ```
/// use tinedb_stm::Range;
///
/// let range = Range::prefix("acct:").start("acct:500").reverse(true);
/// assert_eq!(range.start_key(), b"acct:500");
/// assert_eq!(range.end_key(), Some(&b"acct;"[..]));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Range {
    start: Key,
    end: Option<Key>,
    reverse: bool,
}

impl Range {
    /// Every key.
    pub fn all() -> Self {
        Self { start: Key::new([]), end: None, reverse: false }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte != u8::MAX).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            Key::new(end)
        });
        Self { start: Key::new(prefix), end, reverse: false }
    }

    /// Leaves out the keys below `start`.
    #[must_use]
    pub fn start(mut self, start: impl AsRef<[u8]>) -> Self {
        if start.as_ref() > &*self.start {
            self.start = Key::new(start);
        }
        self
    }

    /// Leaves out `end` and the keys above it.
    #[must_use]
    pub fn end(mut self, end: impl AsRef<[u8]>) -> Self {
        if self.end_key().is_none_or(|current| end.as_ref() < current) {
            self.end = Some(Key::new(end));
        }
        self
    }

    /// Whether a scan goes from the highest key down.
    #[must_use]
    pub fn reverse(mut self, reverse: bool) -> Self {
        self.reverse = reverse;
        self
    }

    /// The lower bound, which is included.
    pub fn start_key(&self) -> &[u8] {
        &self.start
    }

    /// The upper bound, which is excluded, if there is one.
    pub fn end_key(&self) -> Option<&[u8]> {
        self.end.as_deref()
    }

    /// Whether a scan goes from the highest key down.
    pub fn is_reverse(&self) -> bool {
        self.reverse
    }

    /// Two short `Key`s compare much faster than their bytes do.
    #[inline]
    pub(crate) fn starts_after(&self, key: &Key) -> bool {
        *key < self.start
    }

    #[inline]
    pub(crate) fn ends_before(&self, key: &Key) -> bool {
        self.end.as_ref().is_some_and(|end| key >= end)
    }

    pub(crate) fn span(&self) -> Span {
        Span {
            low: Included(self.start.clone()),
            high: self.end.clone().map_or(Unbounded, Excluded),
        }
    }
}

/// An interval of keys with either kind of bound at each side.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub low: Bound<Key>,
    pub high: Bound<Key>,
}

impl Span {
    pub fn of_key(key: &Key) -> Self {
        Self { low: Included(key.clone()), high: Included(key.clone()) }
    }

    /// The range of the same keys.
    pub fn range(&self) -> Range {
        let next = |key: &Key| Key::new([key, &[0][..]].concat());
        let start = match &self.low {
            Included(low) => low.clone(),
            Excluded(low) => next(low),
            Unbounded => Key::new([]),
        };
        let end = match &self.high {
            Included(high) => Some(next(high)),
            Excluded(high) => Some(high.clone()),
            Unbounded => None,
        };
        Range { start, end, reverse: false }
    }

    #[inline]
    pub fn starts_after(&self, key: &[u8]) -> bool {
        match &self.low {
            Included(low) => key < &**low,
            Excluded(low) => key <= &**low,
            Unbounded => false,
        }
    }

    #[inline]
    pub fn ends_before(&self, key: &[u8]) -> bool {
        match &self.high {
            Included(high) => key > &**high,
            Excluded(high) => key >= &**high,
            Unbounded => false,
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        !self.starts_after(key) && !self.ends_before(key)
    }

    /// The bounds for a `BTreeMap`, or `None` if they cross, which would make it panic.
    pub fn bounds(&self) -> Option<(Bound<&Key>, Bound<&Key>)> {
        let crossed = match (&self.low, &self.high) {
            (Included(low), Included(high)) => low > high,
            (Included(low) | Excluded(low), Included(high) | Excluded(high)) => low >= high,
            _ => false,
        };
        (!crossed).then_some((self.low.as_ref(), self.high.as_ref()))
    }

    /// The side at which a scan in this direction begins.
    #[inline]
    pub fn near(&mut self, reverse: bool) -> &mut Bound<Key> {
        if reverse { &mut self.high } else { &mut self.low }
    }

    /// The side at which a scan in this direction ends.
    #[inline]
    pub fn far(&mut self, reverse: bool) -> &mut Bound<Key> {
        self.near(!reverse)
    }

    /// What is left of it when a scan in this direction has come to `near`.
    pub fn from(&self, near: Bound<Key>, reverse: bool) -> Self {
        match reverse {
            true => Self { low: self.low.clone(), high: near },
            false => Self { low: near, high: self.high.clone() },
        }
    }

    /// Whether a scan in this direction has left the span when it comes to `key`.
    #[inline]
    pub fn is_left_at(&self, key: &[u8], reverse: bool) -> bool {
        if reverse { self.starts_after(key) } else { self.ends_before(key) }
    }

    /// Whether it goes at least as far as `other` in this direction.
    pub fn outreaches(&self, other: &Self, reverse: bool) -> bool {
        if reverse { self.low_rank() <= other.low_rank() } else { self.reaches_end_of(other) }
    }

    /// Orders lower bounds; the flag is set if the key itself lies outside.
    fn low_rank(&self) -> Option<(&Key, bool)> {
        match &self.low {
            Included(key) => Some((key, false)),
            Excluded(key) => Some((key, true)),
            Unbounded => None,
        }
    }

    /// Whether this span reaches up to a bound of another, given in the form of `low_rank`.
    fn reaches(&self, rank: (&Key, bool)) -> bool {
        match &self.high {
            Included(high) => (high, true) >= rank,
            Excluded(high) => (high, false) >= rank,
            Unbounded => true,
        }
    }

    fn reaches_end_of(&self, other: &Self) -> bool {
        match &other.high {
            Included(high) => self.reaches((high, true)),
            Excluded(high) => self.reaches((high, false)),
            Unbounded => self.high == Unbounded,
        }
    }
}

/// The bound at which the keys on the other side of `bound` begin, if there are any.
pub(crate) fn beyond(bound: &Bound<Key>) -> Option<Bound<Key>> {
    match bound {
        Included(key) => Some(Excluded(key.clone())),
        Excluded(key) => Some(Included(key.clone())),
        Unbounded => None,
    }
}

/// A union of spans, kept sorted and apart so that a look-up is a binary search.
#[derive(Clone, Default)]
pub(crate) struct SpanSet(Vec<Span>);

impl SpanSet {
    pub fn new(mut spans: Vec<Span>) -> Self {
        spans.retain(|span| span.bounds().is_some());
        spans.sort_by(|a, b| a.low_rank().cmp(&b.low_rank()));
        spans.dedup_by(|next, kept| {
            let touches = next.low_rank().is_none_or(|low| kept.reaches(low));
            if touches && !kept.reaches_end_of(next) {
                kept.high = next.high.clone();
            }
            touches
        });
        Self(spans)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        self.place_of(key).is_some()
    }

    pub fn around(&self, key: &[u8]) -> Option<&Span> {
        self.place_of(key).map(|place| &self.0[place])
    }

    #[inline]
    fn place_of(&self, key: &[u8]) -> Option<usize> {
        let place = self.0.partition_point(|span| span.ends_before(key));
        self.0.get(place).filter(|span| !span.starts_after(key)).map(|_| place)
    }

    pub fn insert(&mut self, new: Span) {
        if new.bounds().is_none() {
            return;
        }
        let reaches =
            |lower: &Span, upper: &Span| upper.low_rank().is_none_or(|it| lower.reaches(it));
        let start = self.0.partition_point(|span| !reaches(span, &new));
        let end = start + self.0[start..].partition_point(|span| reaches(&new, span));
        let merged = Self::new(self.0[start..end].iter().cloned().chain([new]).collect());
        self.0.splice(start..end, merged.0);
    }

    /// Takes one key out.
    pub fn remove(&mut self, key: &[u8]) {
        let Some(place) = self.place_of(key) else { return };
        let sides =
            [true, false].map(|reverse| self.0[place].from(Excluded(Key::new(key)), reverse));
        self.0.splice(place..=place, sides.into_iter().filter(|side| side.bounds().is_some()));
    }

    pub fn retain(&mut self, keep: impl FnMut(&Span) -> bool) {
        self.0.retain(keep);
    }

    pub fn truncate(&mut self, spans: usize) {
        self.0.truncate(spans);
    }

    pub fn covers(&self, inner: &Span) -> bool {
        let after = self.0.partition_point(|span| span.low_rank() <= inner.low_rank());
        after > 0 && self.0[after - 1].reaches_end_of(inner)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Span> {
        self.0.iter()
    }

    pub fn into_spans(self) -> Vec<Span> {
        self.0
    }
}
