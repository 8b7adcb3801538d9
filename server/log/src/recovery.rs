//! Reads a folder from its newest checkpoint on. Nothing here changes a file.

use tinedb_packed::Packed;

use crate::error::{Error, Result, cannot};
use crate::folder::{Folder, NamedFile};
use crate::format::name::{Kind, Name};
use crate::format::{FORMAT, record};
use crate::reader::Reader;
use crate::tail;
use crate::writer::Writer;

const MALFORMED: &str = "the record there is malformed";
const MISMATCH: &str = "the record there does not match its checksum";

type Apply<'a> = &'a mut dyn FnMut(&[u8], Option<Packed>);

#[derive(Default)]
pub struct Found {
    pub checkpoint_version: u64,
    pub checkpoint_bytes: u64,
    /// The version of the last commit.
    pub version: u64,
    /// The size of the segments before the last.
    pub earlier_bytes: u64,
    /// The last segment, placed after its last whole record. `None` in a new folder.
    pub last: Option<Writer>,
    /// Whether that segment has an earlier format.
    pub is_last_outdated: bool,
    pub torn_bytes: u64,
}

pub fn read(folder: &dyn Folder, apply: Apply) -> Result<Found> {
    let listed = folder.list().map_err(cannot("list", folder.path()))?;
    let mut names: Vec<_> = listed.iter().filter_map(|name| Name::parse(name)).collect();
    names.sort();
    let start = names.iter().rposition(|name| name.kind == Kind::Checkpoint).unwrap_or(0);
    let names = &names[start..];
    // A newer format is reported as that, before the rules of this one can call it damage.
    for &name in names.iter().rev() {
        Reader::new(&NamedFile::open(folder, &name.to_string())?, name)?;
    }

    let mut found = Found::default();
    let missing = |version| {
        let path = folder.path().join(Name { version, kind: Kind::Segment }.to_string());
        Error::Missing { path, version }
    };
    for (index, &name) in names.iter().enumerate() {
        let file = NamedFile::open(folder, &name.to_string())?;
        let is_last = index + 1 == names.len();
        match name.kind {
            Kind::Checkpoint if is_last => return Err(missing(name.version)),
            Kind::Checkpoint => found.read_checkpoint(&file, name, apply)?,
            Kind::Segment if name.version == found.version => {
                found.read_segment(file, name, is_last, apply)?;
            }
            Kind::Segment if name.version > found.version => return Err(missing(found.version)),
            Kind::Segment => return Err(file.damaged(0, "it overlaps the segment before it")),
        }
    }
    Ok(found)
}

impl Found {
    fn read_checkpoint(&mut self, file: &NamedFile, name: Name, apply: Apply) -> Result<()> {
        let mut reader = Reader::new(file, name)?;
        let extent = reader.records(|bytes| match record::decode(bytes, apply) {
            Some(version) if version == name.version => Ok(()),
            _ => Err(MALFORMED),
        })?;
        if extent.valid_bytes < reader.size {
            return Err(file.damaged(extent.valid_bytes, MISMATCH));
        }
        if extent.whole_bytes < reader.size || !extent.ends_with_mark {
            return Err(file.damaged(reader.size, "the checkpoint is cut short there"));
        }
        (self.version, self.checkpoint_version) = (name.version, name.version);
        self.checkpoint_bytes = reader.size;
        Ok(())
    }

    fn read_segment(
        &mut self,
        file: NamedFile,
        name: Name,
        is_last: bool,
        apply: Apply,
    ) -> Result<()> {
        let mut reader = Reader::new(&file, name)?;
        let extent = reader.records(|bytes| {
            let version = record::decode(bytes, apply).ok_or(MALFORMED)?;
            let previous = std::mem::replace(&mut self.version, version);
            if version > previous { Ok(()) } else { Err("the record there is out of order") }
        })?;
        // A segment is synced before the next is made, so only the last can be torn.
        if extent.whole_bytes < reader.size
            && !(is_last && tail::is_torn(&mut reader, extent.valid_bytes)?)
        {
            return Err(file.damaged(extent.valid_bytes, MISMATCH));
        }
        let Reader { format, salt, size, .. } = reader;
        if is_last {
            self.is_last_outdated = format < FORMAT;
            self.torn_bytes = size - extent.whole_bytes;
            self.last = Some(Writer::resume(file, name, salt, extent.whole_bytes));
        } else {
            self.earlier_bytes += size;
        }
        Ok(())
    }
}
