//! How a live transaction divides its ranges. Other parts would be other futures, so each split is
//! kept from run to run until it has become badly uneven.

use std::collections::HashMap;

use crate::futures::{SplitRequest, Splits};
use crate::memory::{Snapshot, Value};
use crate::range::Range;

/// A part may grow to this many times the size of the largest, and by `SLACK_KEYS` more.
const MOST_GROWTH: usize = 4;
/// The whole range may shrink to one in this many.
const MOST_SHRINKING: usize = 16;
const SLACK_KEYS: usize = 64;
const SLACK_SPLITS: usize = 64;

#[derive(Default)]
pub(super) struct KeptSplits {
    splits: Splits,
    sizes_when_made: HashMap<SplitRequest, Sizes>,
    /// How many splits the run made that last started with none.
    needed: Option<usize>,
}

/// In keys.
struct Sizes {
    largest: usize,
    total: usize,
}

impl KeptSplits {
    /// Lends them to a run.
    pub fn take(&mut self) -> Splits {
        // A reused future asks for no split, so there is no telling which are still in use.
        if self.needed.is_some_and(|needed| self.splits.len() > 2 * needed + SLACK_SPLITS) {
            *self = Self::default();
        }
        std::mem::take(&mut self.splits)
    }

    /// Takes them back, with those that the run has added.
    pub fn keep<V: Value>(&mut self, splits: Splits, now: &Snapshot<V>) {
        for (request, parts) in &splits {
            self.sizes_when_made.entry(request.clone()).or_insert_with(|| Sizes::of(parts, now));
        }
        self.needed = self.needed.filter(|needed| *needed > 0).or(Some(splits.len()));
        self.splits = splits;
    }

    pub fn drop_uneven<V: Value>(&mut self, now: &Snapshot<V>) {
        self.splits.retain(|request, parts| {
            let (then, now) = (&self.sizes_when_made[request], Sizes::of(parts, now));
            now.largest <= MOST_GROWTH * then.largest + SLACK_KEYS
                && then.total <= MOST_SHRINKING * now.total + SLACK_KEYS
        });
        self.sizes_when_made.retain(|request, _| self.splits.contains_key(request));
    }
}

impl Sizes {
    fn of<V: Value>(parts: &[Range], snapshot: &Snapshot<V>) -> Self {
        let sizes = parts.iter().map(|part| snapshot.count_boxes(&part.span()));
        sizes.fold(Self { largest: 0, total: 0 }, |so_far, size| Self {
            largest: so_far.largest.max(size),
            total: so_far.total + size,
        })
    }
}
