//! Counts and latencies, for each kind of request.

use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::request::{Outcome, Request};

/// One broken invariant tends to break many results.
const MAX_OBJECTIONS: usize = 5;

#[derive(Default)]
pub struct Tally {
    pub kinds: Vec<(&'static str, Kind)>,
    /// Requests of a fixed rate that were due, but that the server left no time to send.
    pub unsent: u64,
    pub first_failure: Option<String>,
    /// Results that no serializable store would give.
    pub objections: Vec<String>,
}

pub struct Kind {
    pub counts: Counts,
    /// Of every request, whatever came of it.
    pub latency_us: Histogram<u64>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub committed: u64,
    pub rolled_back: u64,
    pub failed: u64,
    /// Attempts that committed transactions lost to others.
    pub conflicts: u64,
    pub futures: u64,
    pub reruns: u64,
}

impl Tally {
    pub fn record(&mut self, request: &Request, outcome: Outcome, latency: Duration) {
        let index = self.kinds.iter().position(|(kind, _)| *kind == request.kind);
        let index = index.unwrap_or_else(|| {
            self.kinds.push((request.kind, Kind::new()));
            self.kinds.len() - 1
        });
        let Kind { counts, latency_us } = &mut self.kinds[index].1;
        *latency_us += latency.as_micros() as u64;
        match outcome {
            Outcome::Committed(result, stats) => {
                counts.committed += 1;
                counts.conflicts += stats.attempts.saturating_sub(1);
                counts.futures += stats.futures;
                counts.reruns += stats.reruns;
                if self.objections.len() < MAX_OBJECTIONS {
                    self.objections.extend(request.objection(&result));
                }
            }
            Outcome::RolledBack => counts.rolled_back += 1,
            Outcome::Failed(cause) => {
                counts.failed += 1;
                self.first_failure.get_or_insert(cause);
            }
        }
    }

    pub fn committed(&self) -> u64 {
        self.kinds.iter().map(|(_, kind)| kind.counts.committed).sum()
    }

    /// All kinds as one.
    pub fn total(&self) -> Kind {
        let mut total = Kind::new();
        for (_, Kind { counts, latency_us }) in &self.kinds {
            total.latency_us += latency_us;
            total.counts.committed += counts.committed;
            total.counts.rolled_back += counts.rolled_back;
            total.counts.failed += counts.failed;
            total.counts.conflicts += counts.conflicts;
            total.counts.futures += counts.futures;
            total.counts.reruns += counts.reruns;
        }
        total
    }
}

impl Kind {
    fn new() -> Self {
        let latency_us = Histogram::new(3).expect("three significant digits are allowed");
        Self { counts: Counts::default(), latency_us }
    }
}
