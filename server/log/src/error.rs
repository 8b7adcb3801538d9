//! Why a folder cannot be opened or written.

use std::io;
use std::path::{Path, PathBuf};

use crate::FORMAT;

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, with the file that it concerns.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each message describes its fields")]
pub enum Error {
    /// The system refused an operation.
    #[error("cannot {action} {}: {cause}", path.display())]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// Another process holds the folder's lock.
    #[error(
        "the data folder {} is in use by another tinedb server; stop that one, or give this one \
         another --data-dir",
        path.display()
    )]
    Held { path: PathBuf },
    /// A later release wrote the file.
    #[error(
        "{} has format version {format}, which is newer than the version {FORMAT} that this \
         release reads; run a newer tinedb. Nothing was changed",
        path.display()
    )]
    NewerFormat { path: PathBuf, format: u32 },
    /// The file holds something that neither the log nor a crash can have left.
    #[error(
        "{} is damaged at offset {offset}: {cause}. Nothing was changed; restore a backup, or see \
         \"A damaged folder\" in docs/operations.md",
        path.display()
    )]
    Damaged { path: PathBuf, offset: u64, cause: &'static str },
    /// The chain of files has a gap.
    #[error(
        "{} is missing, and with it the commits after version {version}. Nothing was changed; put \
         that file or its checkpoint back, or restore a backup",
        path.display()
    )]
    Missing { path: PathBuf, version: u64 },
    /// An append failed and could not be taken back, so a restart may find its commits.
    #[error("{failure}, and then {undoing}")]
    OutcomeUnknown { failure: Box<Error>, undoing: Box<Error> },
    /// Someone else changed the folder or a file in it while the log was open.
    #[error(
        "{} {change} while the server ran, so a restart would lose data; undo that, or save the \
         data with `tinedb backup` before you stop the server",
        path.display()
    )]
    Displaced { path: PathBuf, change: &'static str },
}

/// For `map_err`.
pub(crate) fn cannot(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause }
}
