//! Under weak ordering: would any settled part have seen a write made at a given position?

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::timeline::Timeline;
use super::{Effects, FutureId, HashMap, Observed, Position};
use crate::key::HashedKey;
use crate::memory::Value;
use crate::range::Span;

#[derive(Default)]
pub(super) struct Readers {
    /// Parts are indexed only when a question concerns them. With joins in the order of the forks,
    /// no future's reads ever are.
    unindexed: BTreeMap<Position, Arc<Observed>>,
    /// By key hash.
    keys: HashMap<u64, SmallVec<[Exposure; 1]>>,
    spans: BTreeMap<Position, Vec<Span>>,
    /// The last position that looked each future up.
    futures: HashMap<FutureId, Position>,
}

/// A write of the key strictly between these positions would change what was read.
struct Exposure {
    /// `None` if the value came from outside the run.
    written_at: Option<Position>,
    read_at: Position,
}

impl Readers {
    pub fn add(&mut self, position: Position, observed: &Arc<Observed>) {
        if !observed.is_empty() {
            self.unindexed.insert(position, Arc::clone(observed));
        }
    }

    /// Whether a part after `position` read something that `effects` would change there.
    pub fn would_miss<V: Value>(
        &mut self,
        position: Position,
        effects: &Effects<V>,
        timeline: &Timeline<V>,
    ) -> bool {
        let mut joins = effects.joins().peekable();
        if effects.writes.is_empty() && joins.peek().is_none() {
            return false;
        }
        for (read_at, observed) in self.unindexed.split_off(&position) {
            self.index(read_at, &observed, timeline);
        }
        let exposed = |exposure: &Exposure| {
            exposure.written_at < Some(position) && position < exposure.read_at
        };
        let is_read = |key: &HashedKey| {
            self.keys.get(&key.hash).is_some_and(|reads| reads.iter().any(exposed))
        };
        (!self.keys.is_empty() && effects.writes.iter().any(|write| is_read(&write.key)))
            || joins.any(|id| self.futures.get(&id).is_some_and(|&read_at| read_at > position))
            || self.is_scanned(position, effects)
    }

    fn is_scanned<V: Value>(&self, position: Position, effects: &Effects<V>) -> bool {
        let mut later = self.spans.range(position + 1..).flat_map(|(_, spans)| spans);
        later.any(|span| effects.writes.meets(span))
    }

    fn index<V: Value>(&mut self, read_at: Position, observed: &Observed, timeline: &Timeline<V>) {
        let keys = observed.buffered.iter().len() + observed.stored.key_count();
        let timeline = timeline.read_for_keys(keys);
        let horizon = timeline.horizon(read_at);
        let mut add = |key: &HashedKey| {
            let written_at = timeline.get(key.probe(), horizon).map(|found| found.rank.position);
            let exposures = self.keys.entry(key.hash).or_default();
            match exposures.last_mut() {
                Some(last) if last.written_at == written_at => {
                    last.read_at = last.read_at.max(read_at)
                }
                _ => exposures.push(Exposure { written_at, read_at }),
            }
        };
        observed.buffered.iter().for_each(&mut add);
        observed.stored.each_key(add);
        observed.stored.each_span(|span| self.spans.entry(read_at).or_default().push(span.clone()));
        for &id in &observed.futures {
            let last = self.futures.entry(id).or_default();
            *last = read_at.max(*last);
        }
    }
}
