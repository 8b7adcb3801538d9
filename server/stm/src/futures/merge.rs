//! Merging the writes of a run's parts into one write set.
//!
//! Pieces that overlap no other are passed on as they are. The rest are sorted into new pieces, in
//! tasks that the transaction's workers share.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::Crew;
use super::timeline::Rank;
use crate::key::Key;
use crate::memory::{Path, Piece, Value, Write, WriteSet, places_in};
use crate::range::Span;

/// Shorter pieces are copied together, so that a write set never has very many.
const SHORTEST_SHARED_PIECE: usize = if cfg!(test) { 2 } else { 32 };
/// This many writes are sorted within a core's own cache.
const TASK_WRITES: usize = if cfg!(test) { 3 } else { 8192 };
const SAMPLES_PER_TASK: usize = 8;

/// A piece, and the rank of the part that wrote it.
pub(super) struct Source<V> {
    rank: Rank,
    /// Kept here so that sorting the sources follows no pointers.
    first_key: Key,
    piece: Piece<V>,
}

/// The writes of `sources` within `span` become one piece.
struct Task<V> {
    /// In order of rank.
    sources: Arc<Vec<Source<V>>>,
    span: Span,
    merged: OnceLock<Option<Piece<V>>>,
}

enum Step<V> {
    Share(Piece<V>),
    /// Take the piece of the next task.
    Merge,
}

/// The steps that give the pieces in key order.
struct Plan<V> {
    steps: Vec<Step<V>>,
    tasks: Vec<Task<V>>,
    /// Sources that wait for enough others to fill a task, and how many writes they have.
    waiting: Vec<Source<V>>,
    waiting_writes: usize,
}

impl<V> Source<V> {
    pub fn new(rank: Rank, piece: Piece<V>) -> Self {
        Self { rank, first_key: piece.first_key().clone(), piece }
    }
}

/// For each key, the write of the highest rank.
pub(super) fn merge<V: Value>(mut sources: Vec<Source<V>>, crew: &Crew<V>) -> WriteSet<V> {
    let total = count_writes(&sources);
    if total <= SHORTEST_SHARED_PIECE * sources.len() && total <= TASK_WRITES {
        sources.sort_unstable_by_key(|source| source.rank);
        return WriteSet::new(merge_within(&sources, &Span { low: Unbounded, high: Unbounded }));
    }
    let Plan { steps, tasks, .. } = Plan::new(split_strays(sources, total));
    let tasks = Arc::new((tasks, AtomicUsize::new(0)));
    if tasks.0.len() > 1 {
        Path::SharedMerge.take();
        let shared = Arc::downgrade(&tasks);
        crew.share(tasks.0.len(), move || {
            let Some(shared) = shared.upgrade() else { return };
            let (tasks, next) = &*shared;
            while let Some(task) = tasks.get(next.fetch_add(1, Relaxed)) {
                task.finish();
            }
        });
    }
    let mut merged = tasks.0.iter().map(Task::finish);
    WriteSet::new(steps.into_iter().filter_map(|step| match step {
        Step::Share(piece) => Some(piece),
        Step::Merge => merged.next().expect("each such step has a task").cloned(),
    }))
}

fn count_writes<V>(sources: &[Source<V>]) -> usize {
    sources.iter().map(|source| source.piece.len()).sum()
}

/// A short piece with a low and a high key overlaps all that lies between them. Where such pieces are
/// a small share of the writes, each of their keys becomes a piece of its own.
fn split_strays<V>(mut sources: Vec<Source<V>>, total: usize) -> Vec<Source<V>> {
    let is_stray = |source: &Source<V>| (2..SHORTEST_SHARED_PIECE).contains(&source.piece.len());
    let strays = sources.iter().filter(|source| is_stray(source));
    if strays.map(|source| source.piece.len()).sum::<usize>() * SHORTEST_SHARED_PIECE <= total {
        let strays: Vec<_> = sources.extract_if(.., |source| is_stray(source)).collect();
        for Source { rank, piece, .. } in strays {
            sources.extend((0..piece.len()).map(|at| Source::new(rank, piece.slice(at..at + 1))));
        }
    }
    sources
}

impl<V: Value> Plan<V> {
    fn new(mut sources: Vec<Source<V>>) -> Self {
        let (steps, tasks, waiting) = Default::default();
        let mut plan = Self { steps, tasks, waiting, waiting_writes: 0 };
        sources.sort_by(|a, b| a.first_key.cmp(&b.first_key));
        let (mut sources, mut group) = (sources.into_iter().peekable(), Vec::new());
        while let Some(first) = sources.next() {
            let mut last_key = first.piece.last_key().clone();
            group.push(first);
            while let Some(next) = sources.next_if(|next| next.first_key <= last_key) {
                last_key = last_key.max(next.piece.last_key().clone());
                group.push(next);
            }
            plan.add_group(&mut group);
        }
        plan.end_waiting();
        plan
    }

    /// Takes the next sources, which overlap each other and no others.
    fn add_group(&mut self, group: &mut Vec<Source<V>>) {
        let writes = count_writes(group);
        if group.len() == 1 && writes >= SHORTEST_SHARED_PIECE {
            self.end_waiting();
            return self.steps.extend(group.pop().map(|only| Step::Share(only.piece)));
        }
        if self.waiting_writes + writes > TASK_WRITES {
            self.end_waiting();
        }
        self.waiting.append(group);
        self.waiting_writes += writes;
    }

    /// Makes tasks of the waiting sources. Each task searches every source, so there are fewer
    /// tasks than a source has writes.
    fn end_waiting(&mut self) {
        let (mut sources, writes) = (std::mem::take(&mut self.waiting), self.waiting_writes);
        if sources.is_empty() {
            return;
        }
        self.waiting_writes = 0;
        sources.sort_unstable_by_key(|source| source.rank);
        let tasks = writes.div_ceil(TASK_WRITES).min(writes / sources.len());
        let mut sample = Vec::new();
        if tasks > 1 {
            let all = sources.iter().flat_map(|source| source.piece.iter());
            // An odd stride does not keep hitting the same place in pieces of a round length.
            let stride = (writes / (tasks * SAMPLES_PER_TASK)) | 1;
            sample.extend(all.step_by(stride).map(|write| write.key.key.clone()));
            sample.sort_unstable();
        }
        let cuts = (1..tasks).map(|task| &sample[task * sample.len() / tasks]);
        let lows = [Unbounded].into_iter().chain(cuts.clone().map(|key| Included(key.clone())));
        let highs = cuts.map(|key| Excluded(key.clone())).chain([Unbounded]);
        let sources = Arc::new(sources);
        for (low, high) in lows.zip(highs) {
            let (sources, span) = (Arc::clone(&sources), Span { low, high });
            self.tasks.push(Task { sources, span, merged: OnceLock::new() });
            self.steps.push(Step::Merge);
        }
    }
}

impl<V: Value> Task<V> {
    /// Does the task, or waits for the thread that is doing it.
    fn finish(&self) -> Option<&Piece<V>> {
        self.merged.get_or_init(|| merge_within(&self.sources, &self.span)).as_ref()
    }
}

/// `sources` is in order of rank.
fn merge_within<V: Value>(sources: &[Source<V>], span: &Span) -> Option<Piece<V>> {
    let slices: Vec<_> = sources.iter().map(|it| &it.piece[places_in(&it.piece, span)]).collect();
    let mut writes: Vec<Write<V>> = slices.concat();
    writes.sort_by(|a, b| a.key.key.cmp(&b.key.key));
    writes.dedup_by(|later, earlier| {
        let is_same = later.key.key == earlier.key.key;
        if is_same {
            std::mem::swap(later, earlier);
        }
        is_same
    });
    (!writes.is_empty()).then(|| Piece::new(writes))
}
