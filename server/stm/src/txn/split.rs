//! Dividing a range into parts for futures to share.

use std::collections::HashMap;

use super::Txn;
use crate::error::Result;
use crate::futures::Buffered;
use crate::key::{Key, Probe};
use crate::memory::Value;
use crate::range::{Range, Span};

/// With this many samples for each, the parts differ in size by about one in so many.
const MOST_SAMPLES_PER_PART: usize = 32;
/// Many parts share this many samples, since uneven ones then even out.
const ENOUGH_SAMPLES: usize = 1024;
/// A range of this many keys takes longer to validate box by box than to follow the trail.
const KEYS_WORTH_TRAIL: usize = if cfg!(test) { 8 } else { 4096 };
/// Even a short range gets this many parts for each worker, in case each key takes long.
const PARTS_PER_WORKER: usize = 4;
/// A run reuses a split until its writes in the range may have grown by one in this many.
const WRITES_PER_TOLERATED_WRITE: usize = 8;

/// The splits that a run has made, by range and most parts.
pub(super) type RecentSplits = HashMap<(Range, Option<usize>), Recent, foldhash::fast::FixedState>;

pub(super) struct Recent {
    ranges: Vec<Range>,
    /// How many writes the transaction had made by then: in all, and in the range.
    writes: usize,
    writes_in_range: usize,
}

impl<V: Value> Txn<V> {
    /// Divides `range` into at most `parts` ranges with about equally many keys, in ascending order.
    ///
    /// They cover it exactly whatever keys come and go, so this does not count as a read.
    pub fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>> {
        self.divide(range, Some(parts))
    }

    /// With no number of `parts`, it chooses one that suits repairs.
    pub(super) fn divide(&mut self, range: &Range, parts: Option<usize>) -> Result<Vec<Range>> {
        self.poll()?;
        self.prepare_to_read()?;
        let (request, writes) =
            ((range.clone(), parts), self.view.count_buffered() + self.writes.list().len());
        let is_fresh = |recent: &&Recent| {
            writes.abs_diff(recent.writes) <= recent.writes_in_range / WRITES_PER_TOLERATED_WRITE
        };
        if let Some(recent) = self.splits.get(&request).filter(is_fresh) {
            return Ok(recent.ranges.clone());
        }
        let written = self.written_in(&range.span());
        let writes_in_range = written.len();
        if writes_in_range > 0 {
            self.replay.stop_recording();
        }
        let shared_request = (range.clone(), parts, writes_in_range);
        let known = self.crew.splits.lock().get(&shared_request).cloned();
        let ranges = match known {
            Some(ranges) => ranges,
            None => {
                let ranges = self.cut_evenly(range, parts, &written);
                self.poll_now()?;
                self.crew.splits.lock().entry(shared_request).or_insert(ranges).clone()
            }
        };
        if writes_in_range > 0 {
            self.splits.insert(request, Recent { ranges: ranges.clone(), writes, writes_in_range });
        }
        Ok(ranges)
    }

    /// The transaction's own writes in `span`, in key order.
    fn written_in(&mut self, span: &Span) -> Vec<Buffered<V>> {
        let (places, list) = self.writes.places_in(span);
        let own = places.map(|place| (list[place].key.key.clone(), list[place].value.clone()));
        let mut written: Vec<_> = own.chain(self.view.all_buffered(span)).collect();
        written.sort_by(|a, b| a.0.cmp(&b.0));
        written.dedup_by(|later, earlier| later.0 == earlier.0);
        written
    }

    fn cut_evenly(
        &self,
        range: &Range,
        parts: Option<usize>,
        written: &[Buffered<V>],
    ) -> Vec<Range> {
        let (snapshot, span) = (self.view.snapshot(), range.span());
        let total = snapshot.count_boxes(&span) + written.len();
        if total > KEYS_WORTH_TRAIL {
            self.crew.follow_trail(snapshot);
        }
        let parts = parts.unwrap_or_else(|| self.parts_for(total)).max(1);
        let samples =
            parts.saturating_mul((ENOUGH_SAMPLES / parts).clamp(1, MOST_SAMPLES_PER_PART));
        let stride = (total / samples).max(1);

        let mut sample = snapshot.sample(&span, stride);
        let is_deleted = |key: &Key| {
            let place = written.binary_search_by(|(written, _)| written.cmp(key));
            place.is_ok_and(|place| written[place].1.is_none())
        };
        sample.retain(|key| !is_deleted(key));
        let is_added = |(key, value): &&Buffered<V>| {
            value.is_some() && !snapshot.seems_to_have(Probe::new(key))
        };
        sample.extend(written.iter().filter(is_added).step_by(stride).map(|(key, _)| key.clone()));
        sample.sort();
        sample.dedup();

        let parts = parts.min(sample.len()).max(1);
        let mut ranges = vec![range.clone()];
        for bound in (1..parts).map(|part| &sample[part * sample.len() / parts]) {
            let last = ranges.pop().expect("there is always a last range");
            ranges.extend([last.end(bound), range.clone().start(bound)]);
        }
        ranges
    }

    /// A repair forks every part again, and a rival's write makes one part run again. The square root
    /// keeps both costs small. Half of the futures that the run may still fork are left for other use.
    fn parts_for(&self, keys: usize) -> usize {
        let least = PARTS_PER_WORKER * self.crew.engine.pool.workers();
        let allowed = self.crew.options.max_futures.saturating_sub(self.forks) / 2;
        keys.isqrt().max(least).min(allowed)
    }
}
