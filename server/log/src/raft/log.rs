//! Entries by index, and a few notes such as the vote.
//!
//! Files are only appended to. Cutting a suffix and purging a prefix are records like any other, so
//! each is atomic. Segments are numbered 0, 1, 2…, and each begins with a copy of the notes, so the
//! oldest can go once its entries are purged.
//!
//! ```text
//! record:  | kind u8 | number u64 | bytes |
//! ```

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::error::{Error, Result, cannot};
use crate::folder::{Folder, NamedFile};
use crate::format::name::{Kind, Name};
use crate::reader::Reader;
use crate::writer::Writer;
use crate::{pruning, tail};

const APPEND: u8 = 1;
const CUT: u8 = 2;
const PURGE: u8 = 3;
const NOTE: u8 = 4;
/// Names the oldest segment that is needed, so that recovery notices if it is missing.
const OLDEST: u8 = 5;
const HEAD_BYTES: usize = 9;

/// One change to a [`RaftLog`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Change {
    /// Stores `entry` at `index`.
    Append { index: u64, entry: Vec<u8> },
    /// Removes the entries from the index `from` on.
    Cut { from: u64 },
    /// Removes the entries before the index `below`.
    Purge { below: u64 },
    /// Replaces the note in `slot`.
    Note { slot: u64, bytes: Vec<u8> },
}

/// An open log. Any call may be made again after a failure, and succeeds if the cause is gone.
pub struct RaftLog {
    folder: Arc<dyn Folder>,
    segment_bytes: u64,
    contents: Contents,
    earlier: BTreeMap<u64, NamedFile>,
    last: Writer,
    /// The last segment may have bytes beyond the writer's end.
    must_truncate: bool,
}

#[derive(Default)]
struct Contents {
    places: BTreeMap<u64, Place>,
    notes: BTreeMap<u64, Vec<u8>>,
    oldest_segment: u64,
}

#[derive(Clone, Copy)]
struct Place {
    segment: u64,
    offset: u64,
}

type Record<'a> = (u8, u64, &'a [u8]);

impl Change {
    fn record(&self) -> Record<'_> {
        match self {
            Self::Append { index, entry } => (APPEND, *index, entry),
            Self::Cut { from } => (CUT, *from, &[]),
            Self::Purge { below } => (PURGE, *below, &[]),
            Self::Note { slot, bytes } => (NOTE, *slot, bytes),
        }
    }
}

fn encode((kind, number, bytes): Record) -> Vec<u8> {
    [&[kind][..], &number.to_le_bytes(), bytes].concat()
}

fn decode(record: &[u8]) -> Option<Record<'_>> {
    let (&kind, rest) = record.split_first()?;
    let (number, bytes) = rest.split_first_chunk()?;
    (APPEND..=OLDEST).contains(&kind).then_some((kind, u64::from_le_bytes(*number), bytes))
}

fn segment_name(number: u64) -> Name {
    Name { version: number, kind: Kind::Segment }
}

impl Contents {
    fn apply(&mut self, (kind, number, bytes): Record, place: Place) {
        match kind {
            APPEND => drop(self.places.insert(number, place)),
            CUT => drop(self.places.split_off(&number)),
            PURGE => self.places = self.places.split_off(&number),
            NOTE => drop(self.notes.insert(number, bytes.to_vec())),
            _ => self.oldest_segment = number,
        }
    }

    /// Replays one segment, and gives a writer that stands after its last whole record.
    fn replay(&mut self, folder: &dyn Folder, segment: u64, is_last: bool) -> Result<Writer> {
        let name = segment_name(segment);
        let file = NamedFile::open(folder, &name.to_string())?;
        let mut reader = Reader::new(&file, name)?;
        let extent = reader.records_with_offsets(|offset, record| {
            let record = decode(record).ok_or("the record there is malformed")?;
            self.apply(record, Place { segment, offset });
            Ok(())
        })?;
        if extent.whole_bytes < reader.size
            && !(is_last && tail::is_torn(&mut reader, extent.valid_bytes)?)
        {
            let cause = "the record there does not match its checksum";
            return Err(file.damaged(extent.valid_bytes, cause));
        }
        let salt = reader.salt;
        Ok(Writer::resume(file, name, salt, extent.whole_bytes))
    }

    fn start_segment(&self, folder: &dyn Folder, number: u64) -> Result<Writer> {
        let mut segment = Writer::create(folder, segment_name(number))?;
        segment.add_record(&encode((OLDEST, self.oldest_segment, &[])))?;
        for (&slot, bytes) in &self.notes {
            segment.add_record(&encode((NOTE, slot, bytes)))?;
        }
        segment.mark()?;
        segment.sync()?;
        segment.publish(folder)?;
        Ok(segment)
    }
}

impl RaftLog {
    /// Recovers `folder`. The log has every change that [`RaftLog::write`] confirmed, and perhaps
    /// the first few of a call that did not. A segment of `segment_bytes` takes no more changes.
    pub fn open(folder: Arc<dyn Folder>, segment_bytes: u64) -> Result<Self> {
        let numbers = super::numbers(&*folder, Kind::Segment)?;
        // A power cut can bring back any of the segments that were removed.
        let chain = numbers.chunk_by(|one, next| one + 1 == *next).next_back().unwrap_or_default();
        let (mut contents, mut writers) = (Contents::default(), Vec::new());
        for number in chain {
            writers.push(contents.replay(&*folder, *number, Some(number) == chain.last())?);
        }
        if let Some(&first) = chain.first().filter(|&&first| first > contents.oldest_segment) {
            let path = folder.path().join(segment_name(first).to_string());
            return Err(Error::Damaged {
                path,
                offset: 0,
                cause: "the segment before it is missing",
            });
        }

        pruning::remove_temporary(&*folder);
        let last = match writers.pop() {
            // A process that was killed leaves writes and names that were never synced.
            Some(last) => {
                last.file.truncate(last.written_bytes)?;
                last.file.sync()?;
                folder.sync().map_err(cannot("sync", folder.path()))?;
                last
            }
            None => contents.start_segment(&*folder, 0)?,
        };
        let earlier = writers.into_iter().map(|it| (it.name.version, it.file)).collect();
        let mut log = Self { folder, segment_bytes, contents, earlier, last, must_truncate: false };
        log.remove_unneeded();
        Ok(log)
    }

    /// The last note that was written to `slot`.
    pub fn note(&self, slot: u64) -> Option<&[u8]> {
        self.contents.notes.get(&slot).map(Vec::as_slice)
    }

    /// The index of the last entry.
    pub fn last_index(&self) -> Option<u64> {
        self.contents.places.keys().next_back().copied()
    }

    /// The entries within `indexes`, in order. It stops once it has `enough_bytes`.
    pub fn read(&self, indexes: Range<u64>, enough_bytes: usize) -> Result<Vec<Vec<u8>>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        let mut open: Option<(u64, Reader)> = None;
        let indexes = indexes.start..indexes.end.max(indexes.start);
        for (_, &Place { segment, offset }) in self.contents.places.range(indexes) {
            let reader = match &mut open {
                Some((number, reader)) if *number == segment => reader,
                open => {
                    let file = self.earlier.get(&segment).unwrap_or(&self.last.file);
                    &mut open.insert((segment, Reader::new(file, segment_name(segment))?)).1
                }
            };
            let Some((mut record, _)) = reader.record_at(offset)? else {
                return Err(reader.file.damaged(offset, "an entry is gone from there"));
            };
            record.drain(..HEAD_BYTES);
            bytes += record.len();
            entries.push(record);
            if bytes >= enough_bytes {
                break;
            }
        }
        Ok(entries)
    }

    /// Makes `changes` in order, with one sync for all. After an error the open log has none of
    /// them, but a restart may find the first few.
    pub fn write(&mut self, changes: &[Change]) -> Result<()> {
        self.write_records(&changes.iter().map(Change::record).collect::<Vec<_>>())?;
        let first = self.contents.places.values().next();
        let needed = first.map_or(self.last.name.version, |place| place.segment);
        // If this fails, the old segments stay until the next write.
        if needed > self.contents.oldest_segment
            && self.write_records(&[(OLDEST, needed, &[])]).is_ok()
        {
            self.remove_unneeded();
        }
        Ok(())
    }

    fn write_records(&mut self, records: &[Record]) -> Result<()> {
        self.folder.verify()?;
        if self.must_truncate {
            self.last.file.truncate(self.last.written_bytes)?;
            self.last.file.sync()?;
            self.must_truncate = false;
        }
        if self.last.written_bytes >= self.segment_bytes {
            let next = self.contents.start_segment(&*self.folder, self.last.name.version + 1)?;
            let full = std::mem::replace(&mut self.last, next);
            self.earlier.insert(full.name.version, full.file);
        }
        let start = self.last.written_bytes;
        let offsets = self.append(records).inspect_err(|_| {
            self.last.rewind(start);
            self.must_truncate = true;
        })?;
        for (&record, offset) in records.iter().zip(offsets) {
            self.contents.apply(record, Place { segment: self.last.name.version, offset });
        }
        Ok(())
    }

    fn append(&mut self, records: &[Record]) -> Result<Vec<u64>> {
        let mut offsets = Vec::with_capacity(records.len());
        for &record in records {
            offsets.push(self.last.end());
            self.last.add_record(&encode(record))?;
        }
        self.last.mark()?;
        self.last.sync()?;
        Ok(offsets)
    }

    fn remove_unneeded(&mut self) {
        self.earlier = self.earlier.split_off(&self.contents.oldest_segment);
        pruning::remove_older(&*self.folder, self.contents.oldest_segment);
    }
}
