//! The state and the controls of the search for the best parallelism.

use serde::{Deserialize, Serialize};

/// What the tuner is told to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[cfg_attr(feature = "openapi", schemars(deny_unknown_fields))]
#[serde(tag = "mode", rename_all = "snake_case")]
#[non_exhaustive]
pub enum TuningSetting {
    /// Search, from the start.
    Auto,
    /// Hold one setting, whose product is at most the number of workers.
    Fixed {
        /// How many long transactions run at once.
        #[cfg_attr(feature = "openapi", schemars(range(min = 1)))]
        top_level: usize,
        /// How many workers each may use.
        #[cfg_attr(feature = "openapi", schemars(range(min = 1)))]
        futures_per_txn: usize,
    },
}

/// Who chooses the parallelism.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TuningMode {
    /// The tuner.
    #[default]
    Auto,
    /// The operator.
    Fixed,
}

/// How far the search has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum TuningPhase {
    /// There is nothing to measure.
    #[default]
    Idle,
    /// Measuring the settings at the boundary.
    Sampling,
    /// Measuring where a model expects an improvement.
    Modelling,
    /// Measuring the neighbours of the best setting.
    Climbing,
    /// Holding the best setting until the workload changes.
    Settled,
}

/// One measurement.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct TuningSample {
    /// How many long transactions ran at once.
    pub top_level: usize,
    /// How many workers each could use.
    pub futures_per_txn: usize,
    /// Commits a second.
    pub throughput: f64,
}

/// The tuner's state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(schemars::JsonSchema))]
pub struct Tuning {
    /// Who chooses.
    pub mode: TuningMode,
    /// The threads that run long transactions and futures.
    pub workers: usize,
    /// How many long transactions run at once.
    pub top_level: usize,
    /// How many workers each may use.
    pub futures_per_txn: usize,
    /// How far the search has come.
    pub phase: TuningPhase,
    /// The measurements of this search.
    pub samples: Vec<TuningSample>,
}
