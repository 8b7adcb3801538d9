//! How long a client waits, and what it sends again.

use std::time::Duration;

/// The settings of a [`Client`](crate::Client).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long one call may take, reconnections included. The default of 90 s outlasts a server's
    /// default limit on a transaction, so that the server's own verdict arrives first.
    pub timeout: Duration,
    /// How long one attempt to connect may take. The default is 5 s.
    pub connect_timeout: Duration,
    /// How long a call keeps trying to get a connection back. The default is 10 s.
    pub reconnect_time: Duration,
    /// Whether writes carry an idempotency key, and so are sent again after a broken connection.
    /// On by default. Off, the server keeps no record for each write, and a write whose reply is
    /// lost fails with [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown).
    pub resend_writes: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(90),
            connect_timeout: Duration::from_secs(5),
            reconnect_time: Duration::from_secs(10),
            resend_writes: true,
        }
    }
}

impl Config {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets how long one call may take.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets how long one attempt to connect may take.
    #[must_use]
    pub fn connect_timeout(self, connect_timeout: Duration) -> Self {
        Self { connect_timeout, ..self }
    }

    /// Sets how long a call keeps trying to get a connection back.
    #[must_use]
    pub fn reconnect_time(self, reconnect_time: Duration) -> Self {
        Self { reconnect_time, ..self }
    }

    /// Sets whether writes are sent again after a broken connection.
    #[must_use]
    pub fn resend_writes(self, resend_writes: bool) -> Self {
        Self { resend_writes, ..self }
    }
}
