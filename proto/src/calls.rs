//! What a server reports of the calls that it has answered since it started.

use serde::{Deserialize, Serialize};

use crate::{Error, Text};

/// The calls of one procedure. A time runs from the request to its reply.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct ProcedureFigures {
    /// `module.function`, `eval`, or `(other)` for unknown names and those beyond the first 256.
    pub name: Text,
    /// The requests that called it, failed ones included.
    pub calls: u64,
    /// The requests that failed.
    pub errors: u64,
    /// The time of all calls together.
    pub total_ms: f64,
    /// The median time, estimated from a histogram.
    pub p50_ms: f64,
    /// The 99th percentile, estimated from a histogram.
    pub p99_ms: f64,
    /// The longest time.
    pub max_ms: f64,
}

/// The latest requests that failed or were slow, newest first. A request can be in both lists.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RecentCalls {
    /// Up to 50 that failed.
    pub failed: Vec<RecentCall>,
    /// Up to 50 that took `slow_ms` or longer.
    pub slow: Vec<RecentCall>,
    /// The server's `--slow-call-time`.
    pub slow_ms: f64,
}

/// A request that failed or was slow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RecentCall {
    /// When it ended, in Unix milliseconds.
    pub at_ms: u64,
    /// Its kind, as the metrics label it: `txn`, `put`, `commit` and so on.
    pub request: Text,
    /// The procedure that it called, if any.
    pub procedure: Option<Text>,
    /// The time from the request to its reply.
    pub duration_ms: f64,
    /// The parts of that time in which it did not run.
    pub waited: Waited,
    /// Why it failed, without the error's `value`, and cut short if it is long.
    pub error: Option<Error>,
}

/// How long a request waited for each thing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Waited {
    /// For a thread to run on.
    pub queue_ms: f64,
    /// For keys that another transaction had reserved.
    pub reservation_ms: f64,
    /// For the log to store a commit.
    pub log_ms: f64,
    /// For a change of what it had read, after `txn.wait` or a `check` with `wait`.
    pub change_ms: f64,
    /// For a detached future that it joined.
    pub detached_ms: f64,
}
