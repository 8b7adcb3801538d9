//! What a run reuses from the last run of the same code, and what it records for the next.
//!
//! A keyed future is recognised by its key. What a plain closure captured cannot be compared, but the
//! code is deterministic: if all that it has learnt so far is what it learnt last time, then it is
//! forking the same future.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use crate::futures::{Body, Forked, FutureId, History, Outcome, Premise, Step};
use crate::memory::Value;

pub(super) struct Replay<V: Value> {
    last: Option<Box<Last<V>>>,
    steps: Vec<Step<V>>,
    is_recording: bool,
    choices: Vec<(usize, FutureId)>,
}

struct Last<V: Value> {
    history: Arc<History<V>>,
    /// Whether this run has so far taken the same steps as that one.
    is_in_step: bool,
    /// The keyed futures that this run has not forked yet, by the hash of their key.
    keyed: HashMap<u64, VecDeque<usize>, foldhash::fast::FixedState>,
}

impl<V: Value> Replay<V> {
    pub fn new(history: Option<Arc<History<V>>>) -> Self {
        let last = history.map(|history| {
            let mut keyed = HashMap::<_, VecDeque<_>, _>::default();
            let mut has_plain = false;
            for (index, future) in history.futures.iter().enumerate() {
                match future.body.key_hash() {
                    Some(hash) => keyed.entry(hash).or_default().push_back(index),
                    None => has_plain = true,
                }
            }
            // Keeping step costs a validation of every segment, and only plain closures need it.
            Box::new(Last { history, is_in_step: has_plain, keyed })
        });
        Self { last, steps: Vec::new(), is_recording: true, choices: Vec::new() }
    }

    /// A segment made these reads.
    pub fn read(&mut self, premise: &Premise<V>) {
        self.step(
            Step::Read(premise.clone()),
            |old| matches!(old, Step::Read(old) if old.holds_in(&premise.view)),
        );
    }

    pub fn joined(&mut self, outcome: &Outcome) {
        self.step(
            Step::Joined(outcome.clone()),
            |old| matches!(old, Step::Joined(old) if old == outcome),
        );
    }

    /// The run is forking `body` as its future number `ordinal`. Returns the same future from the
    /// last run, if that had it.
    pub fn forked(&mut self, ordinal: usize, body: &dyn Body<V>) -> Option<&Forked<V>> {
        self.step(Step::Forked, |old| matches!(old, Step::Forked));
        let last = self.last.as_mut()?;
        let is_same = |&index: &usize| {
            last.history.futures.get(index).is_some_and(|old| body.matches(&*old.body))
        };
        let index = match body.key_hash() {
            Some(hash) => {
                let candidates = last.keyed.get_mut(&hash)?;
                candidates.remove(candidates.iter().position(is_same)?)?
            }
            None => Some(ordinal).filter(|ordinal| last.is_in_step && is_same(ordinal))?,
        };
        Some(&last.history.futures[index])
    }

    /// What `join_any` chose at this point of the last run.
    pub fn last_choice(&self) -> Option<(usize, FutureId)> {
        self.last.as_ref()?.history.choices.get(self.choices.len()).copied()
    }

    pub fn chose(&mut self, place: usize, id: FutureId) {
        self.choices.push((place, id));
    }

    /// The run has learnt something that depends on timing, so its steps say no more about its path.
    pub fn stop_recording(&mut self) {
        self.is_recording = false;
        self.last.iter_mut().for_each(|last| last.is_in_step = false);
    }

    /// The history for the next run. One that was cut short hands on the futures that it never reached.
    pub fn take_history(
        &mut self,
        mut futures: Vec<Forked<V>>,
        cut_short: bool,
    ) -> Option<Arc<History<V>>> {
        let mut choices = std::mem::take(&mut self.choices);
        if let Some(last) = self.last.take().filter(|_| cut_short) {
            let mut unreached: Vec<_> = last.keyed.into_values().flatten().collect();
            unreached.sort_unstable();
            futures.extend(unreached.into_iter().map(|index| last.history.futures[index].clone()));
            choices.extend(last.history.choices.iter().skip(choices.len()));
        }
        (!futures.is_empty())
            .then(|| Arc::new(History { futures, steps: std::mem::take(&mut self.steps), choices }))
    }

    fn step(&mut self, step: Step<V>, is_same: impl FnOnce(&Step<V>) -> bool) {
        if let Some(last) = &mut self.last {
            last.is_in_step =
                last.is_in_step && last.history.steps.get(self.steps.len()).is_some_and(is_same);
        }
        if self.is_recording {
            self.steps.push(step);
        }
    }
}
