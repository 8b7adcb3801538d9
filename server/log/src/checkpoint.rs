//! Writes every key at one version to a file, after which the segments before it can go.

use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::Value;

use crate::error::Result;
use crate::folder::Folder;
use crate::format::name::{Kind, Name};
use crate::pruning;
use crate::writer::Writer;

const KEYS_PER_RECORD: usize = 1024;
/// A record is read whole, so one with large values ends early.
const RECORD_BYTES: u64 = 1 << 20;
/// A file system may make the log's sync wait for this file's, so little is left unsynced.
const SYNC_BYTES: u64 = 4 << 20;

/// A checkpoint in the making, from [`Log::begin_checkpoint`](crate::Log::begin_checkpoint). It may
/// be written on another thread while the log goes on. Dropping it removes what it wrote, which is
/// all that can be done with it after an error.
pub struct Checkpoint {
    folder: Arc<dyn Folder>,
    writer: Writer,
    record_keys: usize,
    record_offset: u64,
}

impl Checkpoint {
    pub(crate) fn begin(folder: Arc<dyn Folder>, version: u64) -> Result<Self> {
        let writer = Writer::create(&*folder, Name { version, kind: Kind::Checkpoint })?;
        Ok(Self { folder, writer, record_keys: 0, record_offset: 0 })
    }

    /// Adds a key, with the value that it had when the checkpoint began.
    pub fn put(&mut self, key: &[u8], value: &Value) -> Result<()> {
        self.put_packed(key, &value.into())
    }

    /// Like [`Checkpoint::put`], for a value that may have a deadline.
    pub fn put_packed(&mut self, key: &[u8], value: &Packed) -> Result<()> {
        if self.record_keys == 0 {
            self.record_offset = self.writer.end();
            self.writer.start_record(self.writer.name.version);
        }
        self.writer.add_write(key, Some(value))?;
        self.record_keys += 1;
        if self.record_keys == KEYS_PER_RECORD
            || self.writer.end() - self.record_offset >= RECORD_BYTES
        {
            self.end_record()?;
        }
        Ok(())
    }

    /// Puts the checkpoint in force, removes the files that it replaces, and gives its size.
    pub fn finish(mut self) -> Result<u64> {
        if self.record_keys > 0 {
            self.end_record()?;
        }
        self.writer.mark()?;
        self.writer.sync()?;
        self.writer.publish(&*self.folder)?;
        pruning::remove_older(&*self.folder, self.writer.name.version);
        Ok(self.writer.end())
    }

    fn end_record(&mut self) -> Result<()> {
        self.record_keys = 0;
        self.writer.end_record()?;
        if self.writer.end() - self.writer.synced_bytes >= SYNC_BYTES {
            self.writer.sync()?;
        }
        Ok(())
    }
}

impl Drop for Checkpoint {
    fn drop(&mut self) {
        _ = self.folder.remove(&self.writer.name.temporary());
    }
}
