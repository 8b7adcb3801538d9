//! Gaps: spans that a run knows to be empty because it has deleted their keys.
//!
//! A loop that takes the first key of a range and deletes it would pass all its earlier deletions
//! each time. So a scan notes the stretch of deletions that it has passed, and the next one jumps it.

use std::sync::Arc;

use super::Txn;
use crate::futures::View;
use crate::key::Key;
use crate::memory::Value;
use crate::range::{Span, SpanSet};

/// A nested transaction that changes the gaps copies them all.
const MOST_GAPS: usize = if cfg!(test) { 3 } else { 1024 };

/// A put of the open segment takes its key out of the gaps at once. Other parts' puts are looked for
/// when a gap is next used.
#[derive(Clone)]
pub(super) struct Gaps<V: Value> {
    spans: SpanSet,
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
            self.gaps = Some(Arc::new(Gaps { spans: SpanSet::default(), view: self.view.clone() }));
        }
        let spans = self.current_gaps().expect("there are gaps now");
        spans.insert(span);
        spans.truncate(MOST_GAPS);
    }

    pub(super) fn gap_around(&mut self, key: &Key) -> Option<Span> {
        self.current_gaps()?.around(key).cloned()
    }

    /// Comes with every put.
    #[inline]
    pub(super) fn fill_gaps(&mut self, key: &[u8]) {
        if let Some(gaps) = self.gaps.as_mut().filter(|gaps| gaps.spans.contains(key)) {
            fill(&mut Arc::make_mut(gaps).spans, key);
        }
    }

    fn current_gaps(&mut self) -> Option<&mut SpanSet> {
        let Gaps { spans, view } = Arc::make_mut(self.gaps.as_mut()?);
        self.view.each_added_since(view, |writes| {
            if writes.len() > spans.len() {
                return spans.retain(|gap| writes.within(gap).all(|write| write.value.is_none()));
            }
            let puts = writes.iter().filter(|write| write.value.is_some());
            puts.for_each(|write| fill(spans, &write.key.key));
        });
        view.clone_from(&self.view);
        Some(spans)
    }
}

fn fill(gaps: &mut SpanSet, key: &[u8]) {
    gaps.remove(key);
    gaps.truncate(MOST_GAPS);
}
