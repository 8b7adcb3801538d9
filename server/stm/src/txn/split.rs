//! Dividing a range into parts for futures to share.

use super::Txn;
use crate::error::Result;
use crate::key::Probe;
use crate::memory::Value;
use crate::range::Range;

/// The parts differ in size by about one in this many.
const SAMPLES_PER_PART: usize = 32;

impl<V: Value> Txn<V> {
    /// Divides `range` into at most `parts` ranges with about equally many keys, in ascending order.
    ///
    /// They cover it exactly whatever keys come and go, so this does not count as a read.
    pub fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>> {
        self.poll()?;
        self.prepare_to_read()?;
        let span = range.span();
        let mut written = self.view.all_buffered(&span);
        let own = self.writes.list().iter().filter(|write| span.contains(&write.key.key));
        written.extend(own.map(|write| (write.key.key.clone(), write.value.clone())));
        if !written.is_empty() {
            self.replay.stop_recording();
        }
        let request = (range.clone(), parts, written.len());
        if let Some(ranges) = self.crew.splits.lock().get(&request) {
            return Ok(ranges.clone());
        }

        let snapshot = self.view.snapshot();
        let total = snapshot.count_boxes(&span) + written.len();
        let stride = (total / parts.max(1).saturating_mul(SAMPLES_PER_PART)).max(1);
        let mut sample = snapshot.sample(&span, stride);
        sample.retain(|key| !matches!(written.get(key), Some(None)));
        let added = written
            .into_iter()
            .filter(|(key, value)| value.is_some() && !snapshot.seems_to_have(Probe::new(key)));
        sample.extend(added.map(|(key, _)| key).step_by(stride));
        sample.sort();
        sample.dedup();

        let parts = parts.min(sample.len()).max(1);
        let mut ranges = vec![range.clone()];
        for bound in (1..parts).map(|part| &sample[part * sample.len() / parts]) {
            let last = ranges.pop().expect("there is always a last range");
            ranges.extend([last.end(bound), range.clone().start(bound)]);
        }
        self.poll_now()?;
        Ok(self.crew.splits.lock().entry(request).or_insert(ranges).clone())
    }
}
