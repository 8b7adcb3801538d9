//! Appends groups of commits to the last segment, and takes back a group that failed.

use std::borrow::Borrow;
use std::io;
use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::Value;

use crate::checkpoint::Checkpoint;
use crate::error::{Error, Result, cannot};
use crate::folder::Folder;
use crate::format::name::{Kind, Name};
use crate::reader::Reader;
use crate::writer::Writer;
use crate::{pruning, recovery};

/// The settings of a log. Start from [`Options::default`] and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Whether [`Log::append`] syncs. If not, a commit is safe from a power cut after [`Log::sync`].
    pub sync_on_append: bool,
    /// A segment of this size takes no more commits.
    pub segment_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { sync_on_append: true, segment_bytes: 64 << 20 }
    }
}

/// An open data folder. Any call may be made again after a failure, and succeeds if the cause is
/// gone.
pub struct Log {
    folder: Arc<dyn Folder>,
    options: Options,
    segment: Writer,
    version: u64,
    earlier_bytes: u64,
    recovered_checkpoint_bytes: u64,
    torn_bytes: u64,
    /// The file may have bytes beyond the writer's end.
    must_truncate: bool,
    /// A sync failed. The system may have marked the unsynced bytes as clean without writing them.
    must_rewrite: bool,
    /// The next segment may exist, and then this one must not grow.
    must_rotate: bool,
    /// The segment's header names an earlier format, so it takes no more commits.
    is_outdated: bool,
}

impl Log {
    /// Recovers the folder. `apply` gets every write in order, with `None` for a deletion; if this
    /// fails, what it got is to be thrown away. A folder that is refused is not changed.
    /// Deadlines are left out; [`Log::open_packed`] gives them.
    pub fn open(
        folder: Arc<dyn Folder>,
        options: Options,
        mut apply: impl FnMut(&[u8], Option<Value>),
    ) -> Result<Self> {
        Self::open_packed(folder, options, |key, value| apply(key, value.map(|it| it.to_value())))
    }

    /// Like [`Log::open`], for values that may have deadlines.
    pub fn open_packed(
        folder: Arc<dyn Folder>,
        options: Options,
        mut apply: impl FnMut(&[u8], Option<Packed>),
    ) -> Result<Self> {
        let found = recovery::read(&*folder, &mut apply)?;
        pruning::remove_temporary(&*folder);
        let segment = match found.last {
            // A process that was killed leaves writes and names that were never synced. Clients
            // are about to see them.
            Some(segment) => {
                if found.torn_bytes > 0 {
                    segment.file.truncate(segment.written_bytes)?;
                }
                segment.file.sync()?;
                folder.sync().map_err(cannot("sync", folder.path()))?;
                segment
            }
            None => {
                let mut segment = prepare_segment(&*folder, 0)?;
                segment.publish(&*folder)?;
                segment
            }
        };
        pruning::remove_older(&*folder, found.checkpoint_version);
        Ok(Self {
            folder,
            options,
            segment,
            version: found.version,
            earlier_bytes: found.earlier_bytes,
            recovered_checkpoint_bytes: found.checkpoint_bytes,
            torn_bytes: found.torn_bytes,
            must_truncate: false,
            must_rewrite: false,
            must_rotate: false,
            is_outdated: found.is_last_outdated,
        })
    }

    /// The version of the last commit, or 0.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The size of the segments that were recovered, plus all that was appended since.
    pub fn total_bytes(&self) -> u64 {
        self.earlier_bytes + self.segment.written_bytes
    }

    /// The size of the checkpoint that was recovered, or 0.
    pub fn recovered_checkpoint_bytes(&self) -> u64 {
        self.recovered_checkpoint_bytes
    }

    /// How much of an unfinished write recovery cut off.
    pub fn torn_bytes(&self) -> u64 {
        self.torn_bytes
    }

    /// Whether [`Log::sync`] has nothing to do.
    pub fn is_synced(&self) -> bool {
        self.segment.synced_bytes == self.segment.written_bytes && !self.must_truncate
    }

    /// Appends a group of commits, each a version and its writes, with one sync for all of them.
    ///
    /// After an error none of them will ever be recovered, unless it is
    /// [`Error::OutcomeUnknown`]. Then some may be, until a later call has succeeded.
    ///
    /// # Panics
    /// If the versions do not rise.
    pub fn append<'a, W>(&mut self, commits: impl IntoIterator<Item = (u64, W)>) -> Result<()>
    where
        W: IntoIterator<Item = (&'a [u8], Option<&'a Value>)>,
    {
        let pack = |(key, value): (_, Option<&Value>)| (key, value.map(Packed::from));
        self.append_packed(
            commits.into_iter().map(|(at, writes)| (at, writes.into_iter().map(pack))),
        )
    }

    /// Like [`Log::append`], for values that may have deadlines.
    pub fn append_packed<'a, W, V>(
        &mut self,
        commits: impl IntoIterator<Item = (u64, W)>,
    ) -> Result<()>
    where
        W: IntoIterator<Item = (&'a [u8], Option<V>)>,
        V: Borrow<Packed>,
    {
        self.verify()?;
        self.mend()?;
        let is_full = self.segment.written_bytes >= self.options.segment_bytes;
        if self.must_rotate || self.is_outdated || is_full {
            self.rotate()?;
        }
        let start = self.segment.written_bytes;
        self.write_group(commits).map_err(|failure| {
            self.segment.rewind(start);
            self.must_truncate = true;
            match self.mend() {
                Ok(()) => failure,
                Err(undoing) => {
                    Error::OutcomeUnknown { failure: failure.into(), undoing: undoing.into() }
                }
            }
        })
    }

    /// Fails with [`Error::Displaced`] if a restart would not find the commits, because the folder
    /// or one of its files was removed, replaced or cut short. Every append begins with this.
    pub fn verify(&self) -> Result<()> {
        self.folder.verify()
    }

    /// Makes every commit safe from a power cut.
    pub fn sync(&mut self) -> Result<()> {
        self.mend()?;
        if self.is_synced() { Ok(()) } else { self.sync_segment() }
    }

    /// Starts a checkpoint of the state after the last commit. Write one at a time.
    pub fn begin_checkpoint(&mut self) -> Result<Checkpoint> {
        self.verify()?;
        self.rotate()?;
        Checkpoint::begin(Arc::clone(&self.folder), self.version)
    }

    /// Syncs, and notes in the log that it did.
    pub fn close(mut self) -> Result<()> {
        self.sync()?;
        self.verify()?;
        // The mark only sharpens the diagnosis of later damage, so a full disk may go without.
        if !self.must_rotate && self.has_commits() {
            _ = self.segment.mark().and_then(|()| self.segment.sync());
        }
        Ok(())
    }

    fn has_commits(&self) -> bool {
        self.version > self.segment.name.version
    }

    fn write_group<'a, W, V>(&mut self, commits: impl IntoIterator<Item = (u64, W)>) -> Result<()>
    where
        W: IntoIterator<Item = (&'a [u8], Option<V>)>,
        V: Borrow<Packed>,
    {
        let mut last_version = self.version;
        for (version, writes) in commits {
            assert!(version > last_version, "version {version} came after {last_version}");
            last_version = version;
            self.segment.start_record(version);
            for (key, value) in writes {
                self.segment.add_write(key, value.as_ref().map(V::borrow))?;
            }
            self.segment.end_record()?;
        }
        self.segment.mark()?;
        if self.options.sync_on_append {
            self.sync_segment()?;
        }
        self.version = last_version;
        Ok(())
    }

    fn sync_segment(&mut self) -> Result<()> {
        self.segment.sync().inspect_err(|_| self.must_rewrite = true)
    }

    /// Makes the file on disk hold the commits that were accepted, and no others.
    fn mend(&mut self) -> Result<()> {
        if !self.must_truncate && !self.must_rewrite {
            return Ok(());
        }
        if self.must_truncate {
            self.segment.file.truncate(self.segment.written_bytes)?;
        }
        if self.must_rewrite {
            self.rewrite_unsynced()?;
        }
        self.sync_segment()?;
        (self.must_truncate, self.must_rewrite) = (false, false);
        Ok(())
    }

    fn rewrite_unsynced(&self) -> Result<()> {
        let Writer { file, name, synced_bytes, written_bytes, .. } = &self.segment;
        let mut reader = Reader::new(file, *name)?;
        let mut offset = *synced_bytes;
        while offset < *written_bytes {
            let Some((_, frame)) = reader.frame(offset)? else {
                let cause = "a failed sync lost commits that are still in memory; save them with \
                             `tinedb backup` before a restart";
                return Err(cannot("repair", &file.path)(io::Error::other(cause)));
            };
            file.write_at(offset, frame)?;
            offset += frame.len() as u64;
        }
        Ok(())
    }

    /// Makes the last segment one that starts at the last commit. An outdated one with no commits is
    /// replaced under its own name.
    fn rotate(&mut self) -> Result<()> {
        self.sync()?;
        if self.has_commits() || self.is_outdated {
            let mut next = prepare_segment(&*self.folder, self.version)?;
            self.must_rotate = true;
            next.publish(&*self.folder)?;
            (self.must_rotate, self.is_outdated) = (false, false);
            self.earlier_bytes += std::mem::replace(&mut self.segment, next).written_bytes;
        }
        Ok(())
    }
}

/// A segment gets its name only once its header is on disk, so a bad header is never a torn one.
fn prepare_segment(folder: &dyn Folder, version: u64) -> Result<Writer> {
    let name = Name { version, kind: Kind::Segment };
    let mut segment = Writer::create(folder, name)?;
    segment.sync().inspect_err(|_| _ = folder.remove(&name.temporary()))?;
    Ok(segment)
}
