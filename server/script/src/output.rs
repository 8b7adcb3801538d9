//! What the procedures of one transaction print.
//!
//! Futures run in any order, and any run may be repeated. So each run files its lines under the
//! seed of its [`Context`](crate::Context), in place of those of an earlier run, along with where
//! it forked. Walking that tree gives the order of the sequential program.

use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use tinedb_proto::Text;

const MOST_LINES: usize = 1000;
const MOST_BYTES: usize = 64 << 10;
/// Bounds what all runs together keep before it is known whose lines come first.
const MOST_FILED_BYTES: usize = 16 << 20;

/// Collects what `print` prints.
#[derive(Default)]
pub struct Output {
    runs_begun: AtomicU64,
    filed: Mutex<Filed>,
}

#[derive(Default)]
struct Filed {
    by_seed: HashMap<u64, Transcript>,
    bytes: usize,
}

/// What one run printed and forked, in its order.
pub(crate) struct Transcript {
    /// Of two runs with one seed, that which began later counts.
    began: u64,
    entries: Vec<Entry>,
    budget: Budget,
}

enum Entry {
    Line(Text),
    /// The seed of a future.
    Fork(u64),
    Cut,
}

#[derive(Default)]
struct Budget {
    lines: usize,
    bytes: usize,
    is_spent: bool,
}

impl Budget {
    /// As much of `line` as fits, if any does.
    fn admit<'a>(&mut self, line: &'a str) -> Option<&'a str> {
        let fitting = &line[..line.floor_char_boundary(MOST_BYTES - self.bytes)];
        let has_room = self.lines < MOST_LINES && (line.is_empty() || !fitting.is_empty());
        self.is_spent = !has_room || fitting.len() < line.len();
        (self.lines, self.bytes) = (self.lines + 1, self.bytes + fitting.len());
        has_room.then_some(fitting)
    }
}

impl Output {
    /// Takes the lines of the calls whose contexts have these seeds, and of their futures. If they
    /// are too many, the last line says so.
    pub fn take(&self, seeds: &[u64]) -> Vec<Text> {
        let (mut filed, mut budget, mut lines) = (self.filed.lock(), Budget::default(), Vec::new());
        let mut pending: Vec<_> = seeds
            .iter()
            .rev()
            .flat_map(|&seed| [seed, of_warnings(seed)])
            .map(Entry::Fork)
            .collect();
        while let Some(entry) = pending.pop() {
            match entry {
                Entry::Fork(seed) => {
                    pending.extend(filed.remove(seed).into_iter().flat_map(|it| it.entries).rev());
                }
                _ if budget.is_spent => {}
                Entry::Line(line) => lines.extend(budget.admit(&line).map(Text::from)),
                Entry::Cut => budget.is_spent = true,
            }
        }
        if budget.is_spent {
            let limits = format!("{MOST_LINES} lines or {} KiB", MOST_BYTES >> 10);
            lines.push(format!("… the output is cut here; it has at most {limits}").into());
        }
        lines
    }

    /// Puts a line for each warning before those of the call whose context has `seed`.
    pub fn warn(&self, seed: u64, warnings: &[String]) {
        let mut transcript = self.begin();
        warnings.iter().for_each(|warning| transcript.add_line(&format!("warning: {warning}")));
        self.file(of_warnings(seed), transcript);
    }

    pub(crate) fn begin(&self) -> Transcript {
        let began = self.runs_begun.fetch_add(1, Ordering::Relaxed);
        Transcript { began, entries: Vec::new(), budget: Budget::default() }
    }

    pub(crate) fn file(&self, seed: u64, mut transcript: Transcript) {
        let mut filed = self.filed.lock();
        if filed.by_seed.get(&seed).is_some_and(|other| other.began > transcript.began) {
            return;
        }
        filed.remove(seed);
        if filed.bytes > MOST_FILED_BYTES && transcript.budget.lines > 0 {
            (transcript.entries, transcript.budget) = (vec![Entry::Cut], Budget::default());
        }
        filed.bytes += transcript.text_bytes();
        filed.by_seed.insert(seed, transcript);
    }
}

/// Where the warnings of the call with this seed are filed.
fn of_warnings(seed: u64) -> u64 {
    !seed
}

impl Filed {
    fn remove(&mut self, seed: u64) -> Option<Transcript> {
        self.by_seed.remove(&seed).inspect(|transcript| self.bytes -= transcript.text_bytes())
    }
}

impl Transcript {
    /// How long a line can still be kept whole, or `None` once the output is cut.
    pub(crate) fn room_bytes(&self) -> Option<usize> {
        (!self.budget.is_spent).then(|| MOST_BYTES - self.budget.bytes)
    }

    pub(crate) fn add_line(&mut self, line: &str) {
        if !self.budget.is_spent {
            self.entries.extend(self.budget.admit(line).map(|line| Entry::Line(line.into())));
            self.entries.extend(self.budget.is_spent.then_some(Entry::Cut));
        }
    }

    pub(crate) fn add_fork(&mut self, seed: u64) {
        self.entries.push(Entry::Fork(seed));
    }

    fn text_bytes(&self) -> usize {
        self.budget.bytes + self.budget.lines * size_of::<Entry>()
    }
}
