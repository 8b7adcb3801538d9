//! A live transaction's futures between two runs: their memos, without the views that those ran on.

use std::sync::Arc;
use std::time::Duration;

use crate::futures::{Effects, Forked, History, Memo, Note, Observed, Outcome, Premise, View};
use crate::memory::{Reads, Value, WriteSet};

/// The futures that one run forked.
pub(super) struct Kept<V: Value>(Vec<KeptFuture<V>>);

struct KeptFuture<V: Value> {
    /// It has neither a memo nor a history.
    bare: Forked<V>,
    memo: Option<KeptMemo>,
    inner: Kept<V>,
}

struct KeptMemo {
    observed: Arc<Observed>,
    notes: Vec<Note>,
    futures: usize,
    outcome: Outcome,
    work: Duration,
}

impl<V: Value> Default for Kept<V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<V: Value> Kept<V> {
    pub fn of(history: Option<&History<V>>) -> Self {
        let keep = |future: &Forked<V>| KeptFuture {
            bare: Forked { memo: None, history: None, ..future.clone() },
            memo: future.memo.as_deref().and_then(KeptMemo::of),
            inner: Self::of(future.history.as_deref()),
        };
        Self(history.iter().flat_map(|history| &history.futures).map(keep).collect())
    }

    /// The history for a run on `view`, with the memos whose reads still hold as if they had run there.
    pub fn revive(
        &self,
        view: &View<V>,
        still_holds: &impl Fn(&Reads) -> bool,
    ) -> Option<Arc<History<V>>> {
        let revive = |kept: &KeptFuture<V>| {
            let memo = kept.memo.as_ref().filter(|memo| still_holds(&memo.observed.stored));
            let memo = memo.map(|memo| Arc::new(memo.on(view)));
            Forked { memo, history: kept.inner.revive(view, still_holds), ..kept.bare.clone() }
        };
        let futures: Vec<_> = self.0.iter().map(revive).collect();
        (!futures.is_empty())
            .then(|| Arc::new(History { futures, steps: Vec::new(), choices: Vec::new() }))
    }
}

impl KeptMemo {
    /// A memo that rests on other futures, or hands some on, means nothing without its view.
    fn of<V: Value>(memo: &Memo<V>) -> Option<Self> {
        let Memo { premise: Premise { observed, .. }, effects, outcome, work } = memo;
        (observed.futures.is_empty() && effects.escaped.is_empty()).then(|| Self {
            observed: Arc::clone(observed),
            notes: effects.notes.clone(),
            futures: effects.futures,
            outcome: outcome.clone(),
            work: *work,
        })
    }

    fn on<V: Value>(&self, view: &View<V>) -> Memo<V> {
        let (writes, notes) = (WriteSet::default(), self.notes.clone());
        Memo {
            premise: Premise { view: view.clone(), observed: Arc::clone(&self.observed) },
            effects: Effects { writes, notes, escaped: Vec::new(), futures: self.futures },
            outcome: self.outcome.clone(),
            work: self.work,
        }
    }
}
