//! What procedures may do, and how much.

use std::time::Duration;

use tinedb_proto::Limits;

/// The settings of a [`Runtime`](crate::Runtime).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Whether `txn.sleep` works.
    pub enable_sleep: bool,
    /// Bounds a module's source, a run's memory, the values that it stores and what it returns.
    pub limits: Limits,
    /// How long a module's top-level code may run when the module is compiled.
    pub top_level_limit: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            enable_sleep: false,
            limits: Limits::default(),
            top_level_limit: Duration::from_millis(500),
        }
    }
}
