//! Joining whichever of many futures is ready first.
//!
//! A loop that does so until none is left must not look through the whole list each time. So the
//! search of a long list begins where the last one ended, and goes round.

use std::collections::HashMap;
use std::time::Instant;

use super::Txn;
use super::poll::LONGEST_NAP;
use crate::error::Result;
use crate::futures::{Future, FutureId};
use crate::memory::Value;

/// A search that begins this near the start of a list begins at its start.
const SHORT_LIST: usize = if cfg!(test) { 2 } else { 64 };

/// For each long list, the place at which the next search begins.
pub(super) type SearchStarts = HashMap<usize, usize, foldhash::fast::FixedState>;

/// A future, and its place in the list.
type Entry<T> = (usize, Future<T>);

/// One lap through a list.
struct Lap<F> {
    entry_from: F,
    start: usize,
    next: usize,
    has_wrapped: bool,
}

impl<T, F: FnMut(usize) -> Option<Entry<T>>> Lap<F> {
    fn next_unjoined<V: Value>(&mut self, txn: &Txn<V>) -> Option<Entry<T>> {
        loop {
            let entry = (self.entry_from)(self.next);
            match entry.filter(|(place, _)| !self.has_wrapped || *place < self.start) {
                Some((place, future)) => {
                    self.next = place + 1;
                    if !txn.has_joined(&future) {
                        return Some((place, future));
                    }
                }
                None if self.has_wrapped => return None,
                None => (self.next, self.has_wrapped) = (0, true),
            }
        }
    }
}

impl<V: Value> Txn<V> {
    /// Joins whichever of `futures` is ready first, of those that this run has not joined, and
    /// returns its index and result. Returns `None` if it has joined them all.
    pub fn join_any<T: Clone + 'static>(
        &mut self,
        futures: &[Future<T>],
    ) -> Result<Option<(usize, Result<T>)>> {
        let entry_from = |index: usize| Some((index, futures.get(index)?.clone()));
        self.join_any_from(futures.as_ptr().addr(), entry_from)
    }

    /// Like [`Txn::join_any`], for futures that are not in a slice. `entry_from` gives the first
    /// future at or after a place, and its place. `list` is any number that tells this list from the
    /// run's others; it affects nothing but speed.
    pub fn join_any_from<T: Clone + 'static>(
        &mut self,
        list: usize,
        entry_from: impl FnMut(usize) -> Option<(usize, Future<T>)>,
    ) -> Result<Option<(usize, Result<T>)>> {
        self.poll()?;
        let start = self.search_starts.get(&list).copied().unwrap_or(0);
        let mut lap = Lap { entry_from, start, next: start, has_wrapped: false };
        let Some(first) = lap.next_unjoined(self) else { return Ok(None) };
        self.cut();
        let first_place = first.0;
        let last_choice = self.replay.last_choice().and_then(|(place, id)| {
            (lap.entry_from)(place).filter(|(_, it)| it.id() == id && !self.has_joined(it))
        });
        let (place, future) = match last_choice {
            Some(entry) => entry,
            None => self.first_ready(first, &mut lap)?,
        };
        // A future that holds out is left for the next lap.
        let start = if place.abs_diff(first_place) <= 2 * SHORT_LIST { first_place } else { place };
        if start.max(lap.start) >= SHORT_LIST {
            self.search_starts.insert(list, start);
        }
        self.replay.chose(place, future.id());
        let outcome = self.join_named(&future.name());
        self.check_interrupt()?;
        Ok(Some((place, outcome.and_then(|outcome| outcome.to_result()))))
    }

    fn has_joined<T>(&self, future: &Future<T>) -> bool {
        self.joined.contains(&future.id().0)
    }

    fn first_ready<T>(
        &mut self,
        first: Entry<T>,
        lap: &mut Lap<impl FnMut(usize) -> Option<Entry<T>>>,
    ) -> Result<Entry<T>> {
        let (mut unready, mut next) = (Vec::new(), Some(first));
        while let Some(entry) = next {
            if self.has_result(entry.1.id()) {
                return Ok(entry);
            }
            unready.push(entry);
            // With no finished future of this run left to find, the rest of the lap can wait for one.
            let is_in_vain = |txn: &Self| txn.own_scope().finished() <= txn.own_joins;
            if unready.len() == SHORT_LIST && is_in_vain(self) {
                let end = Instant::now() + LONGEST_NAP;
                let gives_up = |txn: &Self| !is_in_vain(txn) || Instant::now() >= end;
                if let Some(index) = self.wait_for_any(&unready, gives_up)? {
                    return Ok(unready.swap_remove(index));
                }
            }
            next = lap.next_unjoined(self);
        }
        let index = self.wait_for_any(&unready, |_| false)?;
        Ok(unready.swap_remove(index.expect("it never gives up")))
    }

    /// The index of an entry that is ready, or `None` once it `gives_up`.
    fn wait_for_any<T>(
        &mut self,
        entries: &[Entry<T>],
        gives_up: impl Fn(&Self) -> bool,
    ) -> Result<Option<usize>> {
        let first: FutureId = entries[0].1.id();
        let owner = self.find_owner(first).map_or_else(|| self.own_scope(), |(owner, _)| owner);
        // The first may be the slowest, so it is run here only if no other thread will.
        let claim = |txn: &Self| {
            let is_left_to_us = !txn.crew.has_spare_helper() || !owner.is_offering();
            is_left_to_us.then(|| owner.claim_needed(Some(first))).flatten()
        };
        self.wait(claim, |txn| {
            let ready = entries.iter().position(|(_, future)| txn.has_result(future.id()));
            (ready.is_some() || gives_up(txn)).then_some(ready)
        })
    }
}
