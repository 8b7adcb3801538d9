//! Appends records to one file.

use std::io;

use tinedb_packed::Packed;

use crate::error::{Result, cannot};
use crate::folder::{Folder, NamedFile};
use crate::format::frame::{self, MAX_PAYLOAD_BYTES, Place, Role};
use crate::format::name::Name;
use crate::format::{header, record};

/// Frames are gathered up to this size for one write.
const WRITE_BYTES: usize = 256 << 10;

/// It holds at most one value and one frame, however large the record is.
pub struct Writer {
    pub file: NamedFile,
    pub name: Name,
    salt: u64,
    /// Where `frames` will go. Every write ends at the end of a frame; `tail` relies on that.
    pub written_bytes: u64,
    pub synced_bytes: u64,
    frames: Vec<u8>,
    /// The part of the open record that is in no frame yet.
    record: Vec<u8>,
}

impl Writer {
    /// Starts a file under its temporary name. The header goes out with the first write.
    pub fn create(folder: &dyn Folder, name: Name) -> Result<Self> {
        let salt = fastrand::u64(..);
        let file = NamedFile::create(folder, &name.temporary())?;
        Ok(Self { frames: header::encode(name, salt), ..Self::resume(file, name, salt, 0) })
    }

    /// Goes on with a file whose `size` bytes are all on disk.
    pub fn resume(file: NamedFile, name: Name, salt: u64, size: u64) -> Self {
        let (frames, record) = (Vec::new(), Vec::new());
        Self { file, name, salt, written_bytes: size, synced_bytes: size, frames, record }
    }

    /// Gives a synced file its real name, for good.
    pub fn publish(&mut self, folder: &dyn Folder) -> Result<()> {
        assert_eq!(self.synced_bytes, self.end());
        let name = self.name.to_string();
        folder.rename(&self.name.temporary(), &name).map_err(cannot("rename", &self.file.path))?;
        self.file.path.set_file_name(name);
        folder.sync().map_err(cannot("sync", folder.path()))
    }

    pub fn start_record(&mut self, version: u64) {
        record::encode_start(&mut self.record, version);
    }

    pub fn add_write(&mut self, key: &[u8], value: Option<&Packed>) -> Result<()> {
        if !record::encode_write(&mut self.record, key, value) {
            let cause = io::Error::other("a value is nested too deeply to be read back");
            return Err(cannot("write", &self.file.path)(cause));
        }
        if self.record.len() > MAX_PAYLOAD_BYTES {
            let record = std::mem::take(&mut self.record);
            let (parts, rest) = record.as_chunks::<MAX_PAYLOAD_BYTES>();
            parts.iter().try_for_each(|part| self.add_frame(Role::Part, part))?;
            self.record = rest.to_vec();
        }
        Ok(())
    }

    pub fn end_record(&mut self) -> Result<()> {
        let mut record = std::mem::take(&mut self.record);
        self.add_frame(Role::End, &record)?;
        record.clear();
        self.record = record;
        Ok(())
    }

    /// Adds a whole record of bytes that mean nothing here.
    pub fn add_record(&mut self, mut record: &[u8]) -> Result<()> {
        while record.len() > MAX_PAYLOAD_BYTES {
            let part;
            (part, record) = record.split_at(MAX_PAYLOAD_BYTES);
            self.add_frame(Role::Part, part)?;
        }
        self.add_frame(Role::End, record)
    }

    /// Adds a mark, and hands everything to the system.
    pub fn mark(&mut self) -> Result<()> {
        self.add_frame(Role::Mark, &[])?;
        self.flush()
    }

    pub fn sync(&mut self) -> Result<()> {
        self.flush()?;
        self.file.sync()?;
        self.synced_bytes = self.written_bytes;
        Ok(())
    }

    /// Forgets all that came after the first `size` bytes. The file may still have some of it.
    pub fn rewind(&mut self, size: u64) {
        self.frames.clear();
        self.record.clear();
        self.written_bytes = size;
    }

    /// Where the next frame will stand.
    pub fn end(&self) -> u64 {
        self.written_bytes + self.frames.len() as u64
    }

    fn add_frame(&mut self, role: Role, payload: &[u8]) -> Result<()> {
        let place = Place { salt: self.salt, offset: self.end() };
        frame::encode(&mut self.frames, place, role, self.synced_bytes, payload);
        if self.frames.len() >= WRITE_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        if !self.frames.is_empty() {
            self.file.write_at(self.written_bytes, &self.frames)?;
            self.written_bytes = self.end();
            self.frames.clear();
        }
        Ok(())
    }
}
