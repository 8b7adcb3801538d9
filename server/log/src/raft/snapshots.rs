//! Checkpoint files of opaque chunks, each named after the number of log entries that it covers.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::{Result, cannot};
use crate::folder::{Folder, NamedFile};
use crate::format::header;
use crate::format::name::{Kind, Name};
use crate::pruning;
use crate::reader::Reader;
use crate::writer::Writer;

/// A file system may make the log's sync wait for this file's, so little is left unsynced.
const SYNC_BYTES: u64 = 4 << 20;

/// A folder that keeps the newest snapshot. Clones share it.
#[derive(Clone)]
pub struct Snapshots {
    folder: Arc<dyn Folder>,
    /// The snapshots that are being written. Its lock also keeps a file from going while it is opened.
    unfinished: Arc<Mutex<BTreeSet<u64>>>,
}

/// A snapshot in the making. Dropping it unpublished removes what it wrote.
pub struct SnapshotWriter {
    snapshots: Snapshots,
    writer: Writer,
    is_published: bool,
}

/// An open snapshot, which stays readable when a newer one replaces it.
pub struct SnapshotReader {
    file: NamedFile,
    name: Name,
    offset: u64,
}

impl Snapshots {
    /// Takes `folder`, and removes what a crash left unfinished.
    pub fn open(folder: Arc<dyn Folder>) -> Result<Self> {
        pruning::remove_temporary(&*folder);
        // A process that was killed may have left the newest name unsynced.
        folder.sync().map_err(cannot("sync", folder.path()))?;
        Ok(Self { folder, unfinished: Arc::default() })
    }

    /// The snapshot that covers the most entries.
    pub fn newest(&self) -> Result<Option<SnapshotReader>> {
        let _no_removal = self.lock();
        let Some(version) = super::numbers(&*self.folder, Kind::Checkpoint)?.pop() else {
            return Ok(None);
        };
        let name = Name { version, kind: Kind::Checkpoint };
        let file = NamedFile::open(&*self.folder, &name.to_string())?;
        Ok(Some(SnapshotReader { file, name, offset: header::BYTES as u64 }))
    }

    /// Starts the snapshot of the first `entries` entries of the log.
    pub fn begin(&self, entries: u64) -> Result<SnapshotWriter> {
        let mut unfinished = self.lock();
        if unfinished.contains(&entries) {
            let cause = io::Error::other("the same snapshot is being written already");
            return Err(cannot("write to", self.folder.path())(cause));
        }
        let name = Name { version: entries, kind: Kind::Checkpoint };
        let writer = Writer::create(&*self.folder, name)?;
        unfinished.insert(entries);
        Ok(SnapshotWriter { snapshots: self.clone(), writer, is_published: false })
    }

    fn lock(&self) -> MutexGuard<'_, BTreeSet<u64>> {
        self.unfinished.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SnapshotWriter {
    /// Adds a chunk. After an error the snapshot can only be dropped.
    pub fn add(&mut self, chunk: &[u8]) -> Result<()> {
        self.writer.add_record(chunk)?;
        if self.writer.end() - self.writer.synced_bytes >= SYNC_BYTES {
            self.writer.sync()?;
        }
        Ok(())
    }

    /// Ends the file and syncs it, and gives its size. It is not in force yet.
    pub fn seal(&mut self) -> Result<u64> {
        self.writer.mark()?;
        self.writer.sync()?;
        Ok(self.writer.end())
    }

    /// Puts a sealed snapshot in force, and removes the older ones. It may be tried again.
    pub fn publish(&mut self) -> Result<()> {
        let (folder, name) = (&*self.snapshots.folder, self.writer.name);
        let _no_opening = self.snapshots.lock();
        if !self.is_published {
            let renamed = folder.rename(&name.temporary(), &name.to_string());
            renamed.map_err(cannot("rename", &self.writer.file.path))?;
            self.is_published = true;
        }
        folder.sync().map_err(cannot("sync", folder.path()))?;
        pruning::remove_older(folder, name.version);
        Ok(())
    }
}

impl Drop for SnapshotWriter {
    fn drop(&mut self) {
        if !self.is_published {
            _ = self.snapshots.folder.remove(&self.writer.name.temporary());
        }
        self.snapshots.lock().remove(&self.writer.name.version);
    }
}

impl SnapshotReader {
    /// The size of the file.
    pub fn bytes(&self) -> Result<u64> {
        self.file.size()
    }

    /// The next chunk, or `None` at the end. A file that is cut short or damaged gives an error.
    pub fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        let found = Reader::new(&self.file, self.name)?.record_at(self.offset)?;
        Ok(found.map(|(chunk, end)| {
            self.offset = end;
            chunk
        }))
    }
}
