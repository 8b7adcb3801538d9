//! Remembers what a restart must find in a directory, and notices when someone else has changed it.
//!
//! A file stays writable after it is removed or replaced, so no write would fail by itself.

use std::collections::BTreeMap;
use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use crate::error::{Error, Result, cannot};
use crate::format::name::{Kind, Name};

/// A directory's modification time is coarse, and a file that is cut short does not change it.
const FULL_CHECK_PERIOD: Duration = Duration::from_secs(1);

/// Which file or directory a path leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    device: u64,
    inode: u64,
}

impl Identity {
    pub fn of(metadata: &Metadata) -> Self {
        Self { device: metadata.dev(), inode: metadata.ino() }
    }

    /// Fails unless `path` still leads here.
    pub fn find_at(self, path: &Path) -> Result<Metadata> {
        let found = look_at(path)?;
        if Self::of(&found) == self { Ok(found) } else { Err(displaced(path, "was replaced")) }
    }
}

/// What is known of one file.
#[derive(Debug)]
pub struct Entry {
    pub identity: Identity,
    /// Set by the thread that writes the file, after a write and before a truncation. So the file
    /// is never shorter than this unless someone else has cut it.
    pub least_bytes: AtomicU64,
}

/// The files that the log has opened or created, and has not removed.
#[derive(Debug, Default)]
pub struct Ledger {
    entries: BTreeMap<String, Arc<Entry>>,
    /// When every file was last found, and the directory's modification time just before that.
    last_full_check: Option<(Instant, SystemTime)>,
}

impl Ledger {
    pub fn insert(&mut self, name: &str, entry: Arc<Entry>) {
        self.entries.insert(name.to_owned(), entry);
    }

    pub fn remove(&mut self, name: &str) -> Option<Arc<Entry>> {
        self.entries.remove(name)
    }

    /// Whether the files before the last segment are worth a look.
    pub fn needs_full_check(&self, modified: SystemTime) -> bool {
        self.last_full_check
            .is_none_or(|(at, seen)| seen != modified || at.elapsed() >= FULL_CHECK_PERIOD)
    }

    /// The segment that takes appends must be the very file that is open.
    pub fn check_last_segment(&self, directory: &Path) -> Result<()> {
        let mut newest_first = self.entries.iter().rev();
        let is_segment = |name: &str| Name::parse(name).is_some_and(|it| it.kind == Kind::Segment);
        let Some((name, entry)) = newest_first.find(|(name, _)| is_segment(name)) else {
            return Ok(());
        };
        let path = directory.join(name);
        entry.check_size(&path, &entry.identity.find_at(&path)?)
    }

    /// Checks the files that recovery would read. A finished file is never written again, so a copy
    /// of it is as good. A file of a later version that the log did not write would hide the log's.
    pub fn check_all(
        &mut self,
        directory: &Path,
        listed: &[String],
        modified: SystemTime,
    ) -> Result<()> {
        self.last_full_check = None;
        let checkpoints = self.entries.keys().filter_map(|name| Name::parse(name));
        let start = checkpoints.filter(|name| name.kind == Kind::Checkpoint).max();
        let is_needed = |name: &str| Name::parse(name).is_some_and(|name| Some(name) >= start);
        for (name, entry) in self.entries.iter().filter(|(name, _)| is_needed(name)) {
            let path = directory.join(name);
            entry.check_size(&path, &look_at(&path)?)?;
        }
        let is_foreign = |name: &&String| is_needed(name) && !self.entries.contains_key(*name);
        if let Some(name) = listed.iter().find(is_foreign) {
            return Err(displaced(&directory.join(name), "was added"));
        }
        self.last_full_check = Some((Instant::now(), modified));
        Ok(())
    }
}

impl Entry {
    fn check_size(&self, path: &Path, found: &Metadata) -> Result<()> {
        let is_whole = found.len() >= self.least_bytes.load(Relaxed);
        if is_whole { Ok(()) } else { Err(displaced(path, "was cut short")) }
    }
}

fn look_at(path: &Path) -> Result<Metadata> {
    fs::metadata(path).map_err(|cause| match cause.kind() {
        ErrorKind::NotFound | ErrorKind::NotADirectory => displaced(path, "was removed or moved"),
        _ => cannot("find", path)(cause),
    })
}

fn displaced(path: &Path, change: &'static str) -> Error {
    Error::Displaced { path: path.to_owned(), change }
}
