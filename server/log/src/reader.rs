//! Reads the frames and records of one file.

use crate::error::{Error, Result};
use crate::folder::NamedFile;
use crate::format::frame::{HEADER_BYTES, Header, Place, Role};
use crate::format::header::{self, Refusal};
use crate::format::name::Name;

const READ_BYTES: usize = 256 << 10;

/// A file whose header is valid, with a buffer that suits reading it forwards.
pub struct Reader<'a> {
    pub file: &'a NamedFile,
    pub format: u32,
    pub salt: u64,
    pub size: u64,
    buffer: Vec<u8>,
    buffer_offset: u64,
}

/// How far the records of a file go.
pub struct Extent {
    /// The end of the last whole record or mark.
    pub whole_bytes: u64,
    /// The end of the last valid frame. If that is short of the file's end, a bad one stands there.
    pub valid_bytes: u64,
    pub ends_with_mark: bool,
}

impl<'a> Reader<'a> {
    pub fn new(file: &'a NamedFile, name: Name) -> Result<Self> {
        let size = file.size()?;
        let mut start = vec![0; size.min(header::BYTES as u64) as usize];
        file.read_at(0, &mut start)?;
        let (format, salt) = header::decode(&start, name).map_err(|refusal| match refusal {
            Refusal::Newer(format) => Error::NewerFormat { path: file.path.clone(), format },
            Refusal::Damaged(cause) => file.damaged(0, cause),
        })?;
        Ok(Self { file, format, salt, size, buffer: Vec::new(), buffer_offset: 0 })
    }

    /// The `length` bytes at `offset`, or as many of them as the file has.
    pub fn bytes(&mut self, offset: u64, length: usize) -> Result<&[u8]> {
        let left = usize::try_from(self.size.saturating_sub(offset)).unwrap_or(usize::MAX);
        let length = length.min(left);
        let buffer_end = self.buffer_offset + self.buffer.len() as u64;
        if offset < self.buffer_offset || offset + length as u64 > buffer_end {
            self.buffer.resize(length.max(READ_BYTES).min(left), 0);
            self.buffer_offset = offset;
            self.file.read_at(offset, &mut self.buffer)?;
        }
        Ok(&self.buffer[(offset - self.buffer_offset) as usize..][..length])
    }

    pub fn header(&mut self, offset: u64) -> Result<Option<Header>> {
        let place = Place { salt: self.salt, offset };
        Ok(Header::decode(self.bytes(offset, HEADER_BYTES)?, place))
    }

    /// The role and all the bytes of the frame at `offset`, if it is valid.
    pub fn frame(&mut self, offset: u64) -> Result<Option<(Role, &[u8])>> {
        let Some(header) = self.header(offset)? else { return Ok(None) };
        let frame = self.bytes(offset, header.frame_bytes())?;
        Ok(header.matches(&frame[HEADER_BYTES..]).then_some((header.role, frame)))
    }

    /// Passes each whole record to `take`, up to the first bad frame. `take` says what is wrong
    /// with one that it refuses.
    pub fn records(
        &mut self,
        mut take: impl FnMut(&[u8]) -> Result<(), &'static str>,
    ) -> Result<Extent> {
        self.records_with_offsets(|_, record| take(record))
    }

    /// The record at `offset` and its end, or `None` if a mark stands there.
    pub fn record_at(&mut self, mut offset: u64) -> Result<Option<(Vec<u8>, u64)>> {
        let (file, mut record) = (self.file, Vec::new());
        loop {
            let Some((role, frame)) = self.frame(offset)? else {
                return Err(file.damaged(offset, "the record there does not match its checksum"));
            };
            offset += frame.len() as u64;
            record.extend_from_slice(&frame[HEADER_BYTES..]);
            match role {
                Role::Part => {}
                Role::End => return Ok(Some((record, offset))),
                Role::Mark => return Ok(None),
            }
        }
    }

    /// Like [`Reader::records`], and `take` also learns where each record starts.
    pub fn records_with_offsets(
        &mut self,
        mut take: impl FnMut(u64, &[u8]) -> Result<(), &'static str>,
    ) -> Result<Extent> {
        let (file, start) = (self.file, header::BYTES as u64);
        let mut extent = Extent { whole_bytes: start, valid_bytes: start, ends_with_mark: false };
        let mut record = Vec::new();
        while let Some((role, frame)) = self.frame(extent.valid_bytes)? {
            extent.valid_bytes += frame.len() as u64;
            record.extend_from_slice(&frame[HEADER_BYTES..]);
            let taken = match role {
                Role::Part => continue,
                Role::End => take(extent.whole_bytes, &record),
                Role::Mark if record.is_empty() => Ok(()),
                Role::Mark => Err("the record there has no end"),
            };
            taken.map_err(|cause| file.damaged(extent.whole_bytes, cause))?;
            record.clear();
            (extent.whole_bytes, extent.ends_with_mark) = (extent.valid_bytes, role == Role::Mark);
        }
        Ok(extent)
    }
}
