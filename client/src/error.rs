//! Why a call failed, and whether it changed anything.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::{ErrorCode, ServerError};

/// A result whose error is the client's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. It committed nothing, unless this is [`Error::OutcomeUnknown`] or
/// [`Error::Decode`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused the request, or undid its transaction.
    #[error(transparent)]
    Server(ServerError),
    /// A write was sent, and may or may not take effect. Holds what kept the client from knowing.
    #[error("the write may or may not have taken effect: {0}")]
    OutcomeUnknown(Box<Error>),
    /// The URL cannot name a tinedb server.
    #[error("cannot use the URL {url:?}: {cause}")]
    InvalidUrl {
        /// The URL as it was given.
        url: String,
        /// What is wrong with it.
        cause: &'static str,
    },
    /// The server could not be reached.
    #[error("cannot connect to {address}: {cause}")]
    Connect {
        /// The host and port.
        address: String,
        /// What the network said.
        cause: Arc<io::Error>,
    },
    /// The server's certificate is not trusted, or TLS failed in another way that will not pass.
    #[error("cannot use TLS with {address}: {cause}")]
    Tls {
        /// The host and port.
        address: String,
        /// Why not.
        cause: String,
    },
    /// The connection broke before the reply came.
    #[error("the connection broke before the reply came")]
    Disconnected,
    /// No reply came within [`Config::timeout`](crate::Config::timeout), or no sign of life within
    /// [`Config::silence_timeout`](crate::Config::silence_timeout).
    #[error("no reply came within {0:?}")]
    Timeout(Duration),
    /// The open transaction was ended, or a call on it was dropped before its reply came.
    #[error("the transaction has ended, or a call on it was dropped midway; begin a new one")]
    Abandoned,
    /// An argument is no JSON value; nothing was sent.
    #[error("cannot encode the request: {0}")]
    Encode(String),
    /// The request succeeded, but its result is not of the type asked for.
    #[error("cannot decode the result: {0}")]
    Decode(String),
    /// The peer does not speak this version of the wire protocol.
    #[error("the server does not speak this client's protocol: {0}")]
    Protocol(String),
    /// The closure of [`Client::transact`](crate::Client::transact) gave up; see [`Error::abort`].
    #[error(transparent)]
    Aborted(Arc<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// Wraps the caller's own error or message, to roll a transaction back from its closure.
    pub fn abort(reason: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Aborted(reason.into().into())
    }

    /// The server's code, if the server reported this error.
    pub fn code(&self) -> Option<ErrorCode> {
        if let Self::Server(error) = self { Some(error.code) } else { None }
    }

    pub(crate) fn encode(error: ServerError) -> Self {
        Self::Encode(match error.op {
            Some(path) => format!("{} (at op {path:?})", error.message),
            None => error.message,
        })
    }

    pub(crate) fn wrong_reply() -> Self {
        Self::Protocol("the reply is not of the request's kind".to_owned())
    }
}
