//! The file layer. Tests put one here that fails, and that forgets what was not synced.

use std::io;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result, cannot};

/// A directory that only its holder changes.
pub trait Folder: Send + Sync {
    /// Where it is, for messages.
    fn path(&self) -> &Path;
    /// The names in it, in any order.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, in place of any with that name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Opens a file to read and write.
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Renames a file atomically, in place of any with the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the names as they now stand survive a power cut.
    fn sync(&self) -> io::Result<()>;
    /// Fails if a restart would not find the files as they were left. The log asks before each append.
    fn verify(&self) -> Result<()> {
        Ok(())
    }
}

/// An open file.
pub trait File: Send {
    /// How many bytes it has.
    fn size(&self) -> io::Result<u64>;
    /// Fills all of `bytes`.
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes`. A failure may leave any part of them written.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Cuts it to `size` bytes.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes its contents and size survive a power cut. After a failure, what was written since the
    /// last success may never reach the disk unless it is written again.
    fn sync(&self) -> io::Result<()>;
}

/// A file whose errors name it.
pub(crate) struct NamedFile {
    pub file: Box<dyn File>,
    pub path: PathBuf,
}

impl NamedFile {
    pub fn create(folder: &dyn Folder, name: &str) -> Result<Self> {
        let path = folder.path().join(name);
        Ok(Self { file: folder.create(name).map_err(cannot("create", &path))?, path })
    }

    pub fn open(folder: &dyn Folder, name: &str) -> Result<Self> {
        let path = folder.path().join(name);
        Ok(Self { file: folder.open(name).map_err(cannot("open", &path))?, path })
    }

    pub fn size(&self) -> Result<u64> {
        self.file.size().map_err(cannot("read", &self.path))
    }

    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.file.read_at(offset, bytes).map_err(cannot("read", &self.path))
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.write_at(offset, bytes).map_err(cannot("write", &self.path))
    }

    pub fn truncate(&self, size: u64) -> Result<()> {
        self.file.truncate(size).map_err(cannot("truncate", &self.path))
    }

    pub fn sync(&self) -> Result<()> {
        self.file.sync().map_err(cannot("sync", &self.path))
    }

    pub fn damaged(&self, offset: u64, cause: &'static str) -> Error {
        Error::Damaged { path: self.path.clone(), offset, cause }
    }
}
