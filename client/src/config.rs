//! How long a client waits, what it sends again, and its credentials.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

/// The settings of a [`Client`](crate::Client).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// How long one call may take, reconnections included. The default of 90 s outlasts a server's
    /// default limit on a transaction, so that the server's own verdict arrives first.
    pub timeout: Duration,
    /// How long a call waits on a server that shows no sign of life. The client pings the server
    /// meanwhile, so a long transaction is no silence. The default, `None`, sends no pings.
    /// A client with several URLs moves to another node after this long, and after 3 s at the latest.
    pub silence_timeout: Option<Duration>,
    /// How long one attempt to connect may take, to all of a name's addresses. The default is 5 s.
    pub connect_timeout: Duration,
    /// How long a call keeps trying to get a connection back. The default is 10 s.
    pub reconnect_time: Duration,
    /// Whether writes carry an idempotency key, and so are sent again after a broken connection.
    /// On by default. Off, the server keeps no record for each write, and a write whose reply is
    /// lost fails with [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown).
    pub resend_writes: bool,
    pub(crate) consistency: crate::Consistency,
    pub(crate) token: Option<Secret>,
    pub(crate) ca_pem: Option<Arc<[u8]>>,
}

/// Text that `Debug` does not show.
#[derive(Clone)]
pub(crate) struct Secret(pub(crate) Arc<str>);

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("…")
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(90),
            silence_timeout: None,
            connect_timeout: Duration::from_secs(5),
            reconnect_time: Duration::from_secs(10),
            resend_writes: true,
            consistency: crate::Consistency::default(),
            token: None,
            ca_pem: None,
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

    /// Sets how long a call waits on a server that shows no sign of life.
    #[must_use]
    pub fn silence_timeout(self, silence_timeout: Duration) -> Self {
        Self { silence_timeout: Some(silence_timeout), ..self }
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

    /// Sets the bearer token to send. Spaces and line ends around it are dropped.
    #[must_use]
    pub fn token(self, token: impl AsRef<str>) -> Self {
        Self { token: Some(Secret(token.as_ref().trim().into())), ..self }
    }

    /// Has an `https` URL trust the certificates in this PEM text, in place of the system's.
    #[must_use]
    pub fn ca_cert(self, pem: impl AsRef<[u8]>) -> Self {
        Self { ca_pem: Some(pem.as_ref().into()), ..self }
    }
}
