//! The note in a data folder whose sole founder was called by the cluster of an earlier folder.
//!
//! The node stops at that call. Without the note, a restart would serve a new, empty cluster until
//! the next call, which may never come.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub(crate) struct Refusal(PathBuf);

impl Refusal {
    pub fn in_folder(data_dir: &Path) -> Self {
        Self(data_dir.join("refused"))
    }

    /// Stores `cause` for every later start, and gives the error with which this one ends.
    pub fn record(&self, cause: &str) -> io::Error {
        let write = || {
            let mut file = File::create(&self.0)?;
            file.write_all(cause.as_bytes())?;
            file.sync_all()?;
            self.0.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
        };
        match write() {
            Ok(()) => self.error(cause),
            Err(error) => {
                io::Error::other(format!("{cause}. {:?} was not written: {error}", self.0))
            }
        }
    }

    pub fn check(&self) -> io::Result<()> {
        match fs::read_to_string(&self.0) {
            Ok(cause) => Err(self.error(&cause)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }

    pub fn lift(&self) -> io::Result<()> {
        match fs::remove_file(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    fn error(&self, cause: &str) -> io::Error {
        io::Error::other(format!("{cause}. To use this folder all the same, delete {:?}", self.0))
    }
}
