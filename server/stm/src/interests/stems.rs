//! A quick test that a key is in none of many ranges.
//!
//! A range's *stem* is what all its keys begin with. Most ranges are prefixes, and of few lengths, so
//! a look-up for each length rules a key out.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::key::Key;
use crate::range::Range;

/// With more lengths than this, the test costs more than it saves.
const MOST_LENGTHS: usize = 8;

/// How many ranges have each stem, and each length of stem.
#[derive(Default)]
pub(super) struct Stems {
    stems: HashMap<Key, usize>,
    lengths: BTreeMap<usize, usize>,
}

impl Stems {
    pub(super) fn add(&mut self, range: &Range) {
        let stem = stem_of(range);
        *self.stems.entry(Key::new(stem)).or_default() += 1;
        *self.lengths.entry(stem.len()).or_default() += 1;
    }

    pub(super) fn remove(&mut self, range: &Range) {
        let was_last = |count: Option<&mut usize>| {
            let count = count.expect("the range was added");
            *count -= 1;
            *count == 0
        };
        let stem = stem_of(range);
        if was_last(self.stems.get_mut(stem)) {
            self.stems.remove(stem);
        }
        if was_last(self.lengths.get_mut(&stem.len())) {
            self.lengths.remove(&stem.len());
        }
    }

    /// False only if no range holds `key`.
    #[inline]
    pub(super) fn may_hold(&self, key: &[u8]) -> bool {
        let mut starts = self.lengths.keys().map_while(|&length| key.get(..length));
        self.lengths.len() > MOST_LENGTHS || starts.any(|start| self.stems.contains_key(start))
    }
}

fn stem_of(range: &Range) -> &[u8] {
    let (start, end) = (range.start_key(), range.end_key().unwrap_or_default());
    let shared = start.iter().zip(end).take_while(|(left, right)| left == right).count();
    // From `ab…` up to `ac`, every key begins with `ab`.
    let is_next = matches!((start.get(shared), &end[shared..]), (Some(low), [high]) if low.checked_add(1) == Some(*high));
    &start[..shared + usize::from(is_next)]
}
