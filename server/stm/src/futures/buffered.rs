//! Scanning the writes that a view's timelines hold.

use std::cmp::Reverse;
use std::ops::Bound::Excluded;

use super::View;
use crate::key::Key;
use crate::memory::{Value, WriteSet};
use crate::range::Span;

/// A key that the transaction has written, with `None` if it deleted it.
pub(crate) type Buffered<V> = (Key, Option<V>);

impl<V: Value> View<V> {
    /// About `limit` of the transaction's own writes from the near side of `span`, in the direction
    /// of the scan, and the part of the span that is left.
    pub fn fetch_buffered(
        &self,
        span: &Span,
        reverse: bool,
        limit: usize,
    ) -> (Vec<Buffered<V>>, Option<Span>) {
        let order = |a: &Key, b: &Key| if reverse { b.cmp(a) } else { a.cmp(b) };
        // Beyond the nearest key at which a sequence was cut off, the others do not tell all.
        let (mut found, mut cut_off) = (Vec::new(), None::<Key>);
        for (depth, layer) in self.layers_with_writes().enumerate() {
            let contents = layer.timeline.read_for(span);
            contents.each_sequence(span, reverse, layer.horizon, |sequence| {
                let start = found.len();
                found.extend(sequence.take(limit).map(|found| {
                    let precedence = (depth, Reverse(found.rank));
                    (found.write.key.key.clone(), precedence, found.write.value.clone())
                }));
                let last = found.last().filter(|_| found.len() - start == limit).map(|it| &it.0);
                if last
                    .is_some_and(|last| cut_off.as_ref().is_none_or(|it| order(last, it).is_lt()))
                {
                    cut_off = last.cloned();
                }
            });
        }
        found.sort_by(|a, b| order(&a.0, &b.0).then(a.1.cmp(&b.1)));
        found.dedup_by(|later, earlier| later.0 == earlier.0);
        let writes = found.into_iter().map(|(key, _, value)| (key, value));
        let is_known =
            |(key, _): &Buffered<V>| cut_off.as_ref().is_none_or(|it| order(key, it).is_le());
        let writes = writes.take_while(is_known).collect();
        (writes, cut_off.map(|last| span.from(Excluded(last), reverse)))
    }

    /// The transaction's own writes in `span`, in key order.
    pub fn all_buffered(&self, span: &Span) -> Vec<Buffered<V>> {
        self.fetch_buffered(span, false, usize::MAX).0
    }

    /// How many writes its timelines hold, whether or not it sees them.
    pub fn count_buffered(&self) -> usize {
        self.layers().map(|layer| layer.horizon.writes).sum()
    }

    /// Gives `visit` the writes of each part that this view sees and that was added after `old`, an
    /// earlier view of the same run, was taken.
    pub fn each_added_since(&self, old: &Self, mut visit: impl FnMut(&WriteSet<V>)) {
        let mut old_layers = old.layers().peekable();
        for layer in self.layers() {
            let known = old_layers.next_if(|old| old.has_timeline_of(layer));
            let known = known.map_or(0, |old| old.horizon.parts);
            if known < layer.horizon.parts {
                layer.timeline.read().added(known, layer.horizon).for_each(&mut visit);
            }
        }
    }
}
