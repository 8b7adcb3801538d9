//! A timeline's writes, by key: long stretches in lanes, and the rest loose.

use std::sync::atomic::Ordering::Relaxed;

use super::lane::Lane;
use super::{Contents, Found, Horizon, Stretch};
use crate::futures::filter::Filter;
use crate::futures::merge::Source;
use crate::key::{Key, Probe};
use crate::memory::{Path, Piece, Value, WriteSet};
use crate::range::Span;

/// Fewer writes than this are not worth a place in a lane.
const SHORTEST_STRETCH: usize = if cfg!(test) { 2 } else { 32 };
/// Readers wait while a step's keys are added to the filter.
const LONGEST_LOOSE_STEP: usize = 8192;
/// A look-up asks every lane. Each pass of a transaction over the same keys takes one.
const MOST_LANES: usize = if cfg!(test) { 2 } else { 4 };
/// Searching the lanes for a key costs about as much as adding this many keys to the filter.
const FILTERED_KEYS_PER_SEARCH: usize = if cfg!(test) { 2 } else { 32 };

impl<V: Value> Contents<V> {
    /// Covers every horizon made so far, except for the lanes if [`Contents::has_unfiltered`].
    pub fn filter(&self) -> Option<&Filter> {
        self.filter.as_ref()
    }

    /// Filtering a stretch takes time for each of its keys, so it starts only once look-ups need it.
    pub fn has_unfiltered(&self) -> bool {
        self.lane_writes > 0 && !self.filters_lanes
    }

    /// Whether the searches so far have cost more than filtering the lanes would.
    pub fn should_filter_lanes(&self) -> bool {
        self.has_unfiltered()
            && self.lane_searches.fetch_add(1, Relaxed) * FILTERED_KEYS_PER_SEARCH
                > self.lane_writes
    }

    pub(super) fn filter_lanes(&mut self) {
        if !std::mem::replace(&mut self.filters_lanes, true) {
            Path::StretchesFiltered.take();
            self.rebuild_filter(0);
        }
    }

    /// The last write of `key` that `horizon` sees.
    #[inline]
    pub fn get(&self, key: Probe<'_>, horizon: Horizon) -> Option<Found<'_, V>> {
        let indexed = self.loose.get(key, horizon, &self.parts);
        if self.lanes.is_empty() && !self.loose.has_unindexed() {
            return indexed;
        }
        let passes_filter = self.filter.as_ref().is_some_and(|it| it.may_contain(key.hash));
        if !passes_filter && !self.has_unfiltered() {
            return None;
        }
        let key = Key::new(key.bytes);
        let searched = passes_filter.then(|| self.loose.search(&key, horizon, &self.parts));
        let in_lanes = self.lanes.iter().filter_map(|lane| lane.get(&key));
        in_lanes
            .filter(|(part, _)| self.parts.is_visible(*part, horizon))
            .map(|(part, write)| self.parts.found(part, write))
            .chain(indexed)
            .chain(searched.flatten())
            .max_by_key(|found| found.rank)
    }

    /// Gives `visit` the writes in `span` that `horizon` sees, as several sequences that each go in
    /// the direction of the scan. Needs `read_for`.
    pub fn each_sequence(
        &self,
        span: &Span,
        reverse: bool,
        horizon: Horizon,
        mut visit: impl FnMut(&mut dyn Iterator<Item = Found<'_, V>>),
    ) {
        let mut visit =
            |mut writes: &mut dyn DoubleEndedIterator<Item = Found<'_, V>>| match reverse {
                true => visit(&mut writes.rev()),
                false => visit(&mut writes),
            };
        for lane in &self.lanes {
            let writes = lane.within(span, |part| self.parts.is_visible(part, horizon));
            visit(&mut writes.map(|(part, write)| self.parts.found(part, write)));
        }
        visit(&mut self.loose.within(span, horizon, &self.parts));
    }

    /// The writes of the parts that `horizon` sees, if those are all in one part or none.
    pub fn sole_writes(&self, horizon: Horizon) -> Option<WriteSet<V>> {
        let mut sets = self.added(0, horizon).filter(|writes| !writes.is_empty());
        let sole = sets.next().cloned().unwrap_or_default();
        sets.next().is_none().then_some(sole)
    }

    /// All the writes that `horizon` sees, to be merged.
    pub fn sources(&self, horizon: Horizon) -> Vec<Source<V>> {
        let stretches = self.lanes.iter().flat_map(Lane::stretches).chain(self.loose.stretches());
        stretches
            .filter(|stretch| self.parts.is_visible(stretch.part, horizon))
            .map(|stretch| Source::new(self.parts.rank(stretch.part), stretch.piece.clone()))
            .collect()
    }

    /// Adds some of the writes of `piece` from `start` on, and returns how many.
    ///
    /// `loose_run` counts the writes just before `start` that no lane had room for. As many again
    /// become loose without asking the lanes, so a scattered piece takes few steps.
    pub(super) fn add_writes(
        &mut self,
        part: u32,
        piece: &Piece<V>,
        start: usize,
        loose_run: &mut usize,
    ) -> usize {
        let (is_long, rest) = (piece.len() >= SHORTEST_STRETCH, piece.len() - start);
        let lane = is_long.then(|| self.lane_for(piece, start, SHORTEST_STRETCH.min(rest)));
        let (lane, count) = match lane.flatten() {
            Some((lane, room)) => (Some(lane), room),
            None => (None, SHORTEST_STRETCH.max(*loose_run).min(rest).min(LONGEST_LOOSE_STEP)),
        };
        *loose_run = if lane.is_some() { 0 } else { *loose_run + count };
        let stretch = Stretch { part, piece: piece.slice(start..start + count) };
        if lane.is_none() || self.filters_lanes {
            self.add_to_filter(&stretch.piece);
        }
        match lane {
            Some(lane) => {
                self.lanes[lane].add(stretch);
                self.lane_writes += count;
            }
            None if is_long => self.loose.add_long(stretch),
            None => self.loose.add_short(stretch, &self.parts),
        }
        count
    }

    /// A lane with room for at least `least` writes from `start` on, and for how many.
    fn lane_for(&mut self, piece: &Piece<V>, start: usize, least: usize) -> Option<(usize, usize)> {
        let rest = &piece[start..];
        let mut rooms = self.lanes.iter().map(|lane| lane.room_for(rest)).enumerate();
        rooms.find(|(_, room)| *room >= least).or_else(|| {
            (self.lanes.len() < MOST_LANES).then(|| {
                self.lanes.push(Lane::new());
                (self.lanes.len() - 1, rest.len())
            })
        })
    }

    fn filtered_keys(&self) -> usize {
        self.loose.len() + if self.filters_lanes { self.lane_writes } else { 0 }
    }

    fn add_to_filter(&mut self, piece: &Piece<V>) {
        let keys = self.filtered_keys() + piece.len();
        if self.filter.as_ref().is_none_or(|filter| filter.capacity() < keys) {
            self.rebuild_filter(piece.len());
        }
        let filter = self.filter.as_ref().expect("it was just made sure of");
        piece.iter().for_each(|write| filter.add(write.key.hash));
    }

    fn rebuild_filter(&mut self, more: usize) {
        let filter = Filter::for_keys(self.filtered_keys() + more);
        self.loose.hashes().for_each(|hash| filter.add(hash));
        if self.filters_lanes {
            let writes = self.lanes.iter().flat_map(Lane::stretches).flat_map(|it| it.piece.iter());
            writes.for_each(|write| filter.add(write.key.hash));
        }
        self.filter = Some(filter);
    }
}
