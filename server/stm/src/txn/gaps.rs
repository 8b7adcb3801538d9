//! Gaps: spans that a run knows to be empty because it has deleted their keys.
//!
//! A loop that takes the first key of a range and deletes it would pass all its earlier deletions
//! each time. So a scan notes the stretch of deletions that it has passed, and the next one jumps it.

use std::ops::Bound::Excluded;
use std::sync::Arc;

use super::Txn;
use crate::futures::View;
use crate::key::Key;
use crate::memory::Value;
use crate::range::Span;

/// Every put looks at all the gaps, so the oldest are forgotten.
const MOST_GAPS: usize = 64;

/// A put of the open segment takes its key out of the gaps at once. Other parts' puts are looked for
/// when a gap is next used.
#[derive(Clone)]
pub(super) struct Gaps<V: Value> {
    spans: Vec<Span>,
    /// The spans are empty in this view and the open segment on top of it.
    view: View<V>,
}

impl<V: Value> Txn<V> {
    /// Notes that a scan found `span` empty, unless the run has moved on from `generation` meanwhile.
    pub(super) fn note_gap(&mut self, span: Span, generation: u64) {
        if generation != self.generation {
            return;
        }
        if self.gaps.is_none() {
            self.gaps = Some(Arc::new(Gaps { spans: Vec::new(), view: self.view.clone() }));
        }
        let spans = self.current_gaps().expect("there are gaps now");
        spans.retain(|known| !span.covers(known));
        if spans.len() >= MOST_GAPS {
            spans.remove(0);
        }
        spans.push(span);
    }

    pub(super) fn gap_around(&mut self, key: &Key) -> Option<Span> {
        self.current_gaps()?.iter().rev().find(|gap| gap.contains(key)).cloned()
    }

    /// Comes with every put.
    #[inline]
    pub(super) fn fill_gaps(&mut self, key: &[u8]) {
        if let Some(gaps) = &mut self.gaps {
            Gaps::fill(gaps, key);
        }
    }

    fn current_gaps(&mut self) -> Option<&mut Vec<Span>> {
        let Gaps { spans, view } = Arc::make_mut(self.gaps.as_mut()?);
        self.view.each_added_since(view, |writes| {
            spans.retain(|gap| writes.within(gap).all(|write| write.value.is_none()));
        });
        view.clone_from(&self.view);
        Some(spans)
    }
}

impl<V: Value> Gaps<V> {
    fn fill(this: &mut Arc<Self>, key: &[u8]) {
        while let Some(place) = this.spans.iter().position(|gap| gap.contains(key)) {
            let spans = &mut Arc::make_mut(this).spans;
            let gap = spans.remove(place);
            let sides = [true, false].map(|reverse| gap.from(Excluded(Key::new(key)), reverse));
            spans.extend(sides.into_iter().filter(|side| side.bounds().is_some()));
            spans.drain(..spans.len().saturating_sub(MOST_GAPS));
        }
    }
}
