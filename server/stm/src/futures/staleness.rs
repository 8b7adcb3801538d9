//! How much of a transaction's work a repair would have to do again.

use std::time::Duration;

use super::{History, View};
use crate::memory::Value;

impl<V: Value> History<V> {
    /// How long its futures took, as if on one core.
    pub fn work(&self) -> Duration {
        self.futures.iter().filter_map(|future| future.memo.as_ref()).map(|memo| memo.work).sum()
    }

    /// The share of that work whose reads other transactions have changed by `now`.
    pub fn stale_work(&self, now: &View<V>) -> Duration {
        let (mut stale, mut histories) = (Duration::ZERO, vec![self]);
        while let Some(history) = histories.pop() {
            for future in &history.futures {
                let Some(memo) = &future.memo else { continue };
                if now.has_overtaken(&memo.premise.view, &memo.premise.observed) {
                    let inner = future.history.as_deref();
                    stale += memo.work.saturating_sub(inner.map_or(Duration::ZERO, History::work));
                    histories.extend(inner);
                }
            }
        }
        stale
    }
}
