//! The latest requests that failed or were slow, and the log lines of the slow ones.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tinedb_proto::{Error, RecentCall, Text, Waited};

use super::cut;

/// How many requests a list shows, and so how many each thread keeps.
const LISTED: usize = 50;
const MESSAGE_BYTES: usize = 500;
const TRACEBACK_LINES: usize = 12;
const LOG_WINDOW: Duration = Duration::from_secs(10);
const LINES_IN_WINDOW: u32 = 10;

/// One thread's latest requests with the instants at which they ended, oldest first.
#[derive(Default)]
pub(super) struct Latest(VecDeque<(Instant, RecentCall)>);

impl Latest {
    pub(super) fn push(&mut self, ended: Instant, call: RecentCall) {
        if self.0.len() == LISTED {
            self.0.pop_front();
        }
        self.0.push_back((ended, call));
    }

    /// Takes in the list of another thread. Only [`Self::into_list`] may follow.
    pub(super) fn add(&mut self, other: &Self) {
        self.0.extend(other.0.iter().cloned());
    }

    /// Newest first.
    pub(super) fn into_list(self) -> Vec<RecentCall> {
        let mut calls = Vec::from(self.0);
        calls.sort_by_key(|(ended, _)| Reverse(*ended));
        calls.into_iter().take(LISTED).map(|(_, call)| call).collect()
    }
}

/// A copy of `error` that is small whatever the procedure put in it.
pub(super) fn abridge(error: &Error) -> Error {
    let lines = error.traceback().iter().take(TRACEBACK_LINES);
    let traceback = lines.map(|line| Text::from(cut(line, MESSAGE_BYTES))).collect();
    let mut short = Error::new(error.code, cut(&error.message, MESSAGE_BYTES));
    short.op.clone_from(&error.op);
    short.with_traceback(traceback)
}

/// Logs slow requests, but only so many that an overloaded server does not drown in the lines.
#[derive(Default)]
pub(super) struct SlowLog {
    window_ends: Option<Instant>,
    lines: u32,
    skipped: u64,
}

impl SlowLog {
    /// Whether a line may be written at `now`, and if so how many were left out before it.
    pub(super) fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.window_ends.is_none_or(|end| now >= end) {
            (self.window_ends, self.lines) = (Some(now + LOG_WINDOW), 0);
        }
        if self.lines == LINES_IN_WINDOW {
            self.skipped += 1;
            return None;
        }
        self.lines += 1;
        Some(std::mem::take(&mut self.skipped))
    }
}

/// The line has the error's code alone, since its message may quote stored data.
pub(super) fn log_slow(call: &RecentCall, skipped: u64) {
    let Waited { queue_ms, reservation_ms, log_ms, change_ms, detached_ms, .. } = call.waited;
    let if_any = |ms: f64| (ms > 0.0).then_some(ms);
    tracing::warn!(
        request = call.request.as_str(),
        procedure = call.procedure.as_deref(),
        duration_ms = call.duration_ms,
        queue_ms = if_any(queue_ms),
        reservation_ms = if_any(reservation_ms),
        log_ms = if_any(log_ms),
        change_ms = if_any(change_ms),
        detached_ms = if_any(detached_ms),
        error = call.error.as_ref().map(|error| error.code.as_str()),
        skipped = (skipped > 0).then_some(skipped),
        "slow call"
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_counts_the_lines_that_it_leaves_out() {
        let (mut log, start) = (SlowLog::default(), Instant::now());
        assert_eq!((0..25).filter_map(|_| log.admit(start)).count(), 10);
        assert_eq!(log.admit(start + LOG_WINDOW), Some(15));
        assert_eq!(log.admit(start + LOG_WINDOW), Some(0));
    }
}
