//! Why a command stops early.

use std::fmt::Display;

use tinedb_client::{Error, ErrorCode, ServerError};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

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

    pub fn on_line(line: usize, message: impl Display) -> Self {
        Self::Message(format!("line {line}: {message}"))
    }
}

impl From<ServerError> for Failure {
    fn from(error: ServerError) -> Self {
        Self::Message(match &error.value {
            Some(value) => format!("{error}; its value is {value}"),
            None => error.to_string(),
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
            Error::Connect { .. } => Self::Message(format!(
                "{error}; start a server with `tinedb serve`, or name one with --url"
            )),
            _ => Self::Message(error.to_string()),
        }
    }
}
