//! Why a command stops early.

use std::fmt::Display;
use std::io::ErrorKind;

use tinedb_client::{Error, ErrorCode, ServerError, Value};

use crate::formats::Refusal;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

const UNCHANGED: &str = "nothing was changed";

#[derive(Debug)]
pub enum Failure {
    /// The cause and the way out.
    Message(String),
    /// Standard output's reader has seen enough, as `head` does. That is no error.
    ReaderLeft,
}

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self::Message(message.into())
    }

    /// Says where it happened: a file, a line, an argument.
    pub fn at(self, place: impl Display) -> Self {
        match self {
            Self::Message(message) => Self::Message(format!("{place}: {message}")),
            Self::ReaderLeft => Self::ReaderLeft,
        }
    }

    /// For a request that changes something outside any transaction. The client takes it for
    /// harmless, since it can be repeated.
    pub fn of_change(error: Error) -> Self {
        match error {
            Error::Timeout(_) | Error::Disconnected | Error::Connect { .. } => {
                Error::OutcomeUnknown(error.into()).into()
            }
            _ => error.into(),
        }
    }
}

impl From<Refusal> for Failure {
    fn from(Refusal(message): Refusal) -> Self {
        Self::Message(message)
    }
}

impl From<ServerError> for Failure {
    fn from(mut error: ServerError) -> Self {
        let value = error.value.take();
        // A single call would only repeat the place in the message.
        let calls = if error.traceback().len() > 1 { error.traceback() } else { &[] };
        let traceback: String = calls.iter().map(|call| format!("\n  at {call}")).collect();
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        if error.code == ErrorCode::Aborted {
            // The message is the place, and then only repeats the code and the value.
            let place = error.message.split(": ").next().filter(|it| !it.starts_with("aborted"));
            let parts = place.map(str::to_owned).into_iter().chain(value.as_ref().map(text));
            error.message = parts.collect::<Vec<_>>().join(": ");
            return Self::Message(format!("{error}{traceback}"));
        }
        Self::Message(match value.filter(|value| !error.message.contains(&text(value))) {
            Some(value) => format!("{error}; its value is {value}{traceback}"),
            None => format!("{error}{traceback}"),
        })
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Server(error) if error.code == ErrorCode::Unauthorized => {
                Self::Message(format!(
                    "{error}; a command takes its token from --token-file, --token or TINEDB_TOKEN"
                ))
            }
            Error::Server(error) => error.into(),
            Error::Tls { .. } => Self::Message(format!(
                "{error}; check --url, and name the certificate to trust with --ca-cert"
            )),
            Error::Connect { address, cause } if cause.kind() == ErrorKind::TimedOut => {
                Self::Message(format!("the server at {address} does not answer; {UNCHANGED}"))
            }
            Error::Connect { .. } => Self::Message(format!(
                "{error}; {UNCHANGED}; start a server with `tinedb serve`, or name one with --url"
            )),
            Error::Timeout(_) | Error::Disconnected => {
                Self::Message(format!("{}; {UNCHANGED}", lost(&error)))
            }
            Error::OutcomeUnknown(cause) => Self::Message(format!(
                "{}; the outcome is unknown: the write may or may not have taken effect, so look \
                 before you repeat it",
                lost(&cause)
            )),
            _ => Self::Message(error.to_string()),
        }
    }
}

/// Why no reply came.
fn lost(cause: &Error) -> String {
    match cause {
        Error::Timeout(limit) => {
            format!("the server showed no sign of life for {limit:?} (--silence-timeout)")
        }
        _ => cause.to_string(),
    }
}
