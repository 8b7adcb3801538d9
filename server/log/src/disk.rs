//! The file layer of the operating system.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::error::{Error, Result, cannot};
use crate::folder::{File, Folder};
use crate::ledger::{Entry, Identity, Ledger};

const LOCK_FILE: &str = "lock";

/// A directory on disk, locked against other servers for as long as this lives.
///
/// There are two locks. That on the directory cannot be deleted, and is the only one that release
/// 0.1.0 takes. On NFS it binds only this host, so the empty file `lock` is locked too.
#[derive(Debug)]
pub struct DiskFolder {
    path: PathBuf,
    directory: Lock,
    lock_file: Mutex<Lock>,
    ledger: Mutex<Ledger>,
}

impl DiskFolder {
    /// Takes the directory `path`, and makes it first if it is not there.
    pub fn lock(path: impl Into<PathBuf>) -> Result<Self> {
        let path = path.into();
        make_directory(&path).map_err(cannot("make the data folder", &path))?;
        let directory = fs::File::open(&path).map_err(cannot("open the data folder", &path))?;
        let directory = Lock::take(directory, &path)?;
        let lock_file = Lock::take_file_in(&path)?.into();
        Ok(Self { path, directory, lock_file, ledger: Mutex::default() })
    }

    /// The folder's path, unless that now leads to another directory, whose files may be another
    /// server's.
    fn own_path(&self) -> io::Result<&Path> {
        self.directory.identity.find_at(&self.path).map_err(io::Error::other)?;
        Ok(&self.path)
    }

    fn open_with(&self, name: &str, options: &mut OpenOptions) -> io::Result<Box<dyn File>> {
        let file = options.read(true).write(true).open(self.own_path()?.join(name))?;
        let metadata = file.metadata()?;
        let entry = Entry { identity: Identity::of(&metadata), least_bytes: metadata.len().into() };
        let entry = Arc::new(entry);
        hold(&self.ledger).insert(name, Arc::clone(&entry));
        Ok(Box::new(DiskFile { file, entry }))
    }
}

/// No update under these mutexes can be left half done.
fn hold<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Debug)]
struct Lock {
    file: fs::File,
    identity: Identity,
}

impl Lock {
    fn take(file: fs::File, folder: &Path) -> Result<Self> {
        match file.try_lock().and_then(|()| file.metadata().map_err(TryLockError::Error)) {
            Ok(metadata) => Ok(Self { file, identity: Identity::of(&metadata) }),
            Err(TryLockError::WouldBlock) => Err(Error::Held { path: folder.to_owned() }),
            Err(TryLockError::Error(cause)) => Err(cannot("lock the data folder", folder)(cause)),
        }
    }

    fn take_file_in(folder: &Path) -> Result<Self> {
        let (path, mut options) = (folder.join(LOCK_FILE), OpenOptions::new());
        options.write(true).create(true).truncate(false).mode(0o600);
        Self::take(options.open(&path).map_err(cannot("open", &path))?, folder)
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that is being spawned shares the descriptor.
    fn drop(&mut self) {
        _ = self.file.unlock();
    }
}

/// A new directory survives a power cut only once its parent is synced.
fn make_directory(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    path.ancestors().skip(1).take(missing).try_for_each(|parent| fs::File::open(parent)?.sync_all())
}

impl Folder for DiskFolder {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(self.own_path()?)?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, OpenOptions::new().create(true).truncate(true).mode(0o600))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.open_with(name, &mut OpenOptions::new())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        // Held throughout, or `verify` could take the new name for someone else's file.
        let mut ledger = hold(&self.ledger);
        fs::rename(self.own_path()?.join(from), self.path.join(to))?;
        if let Some(entry) = ledger.remove(from) {
            ledger.insert(to, entry);
        }
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        hold(&self.ledger).remove(name);
        fs::remove_file(self.own_path()?.join(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.directory.file.sync_all()
    }

    fn verify(&self) -> Result<()> {
        let directory = self.directory.identity.find_at(&self.path)?;
        let modified = directory.modified().map_err(cannot("read", &self.path))?;
        let mut ledger = hold(&self.ledger);
        ledger.check_last_segment(&self.path)?;
        if !ledger.needs_full_check(modified) {
            return Ok(());
        }
        let mut lock_file = hold(&self.lock_file);
        if let Err(Error::Displaced { .. }) = lock_file.identity.find_at(&self.path.join(LOCK_FILE))
        {
            *lock_file = Lock::take_file_in(&self.path)?;
        }
        let listed = self.list().map_err(cannot("list", &self.path))?;
        ledger.check_all(&self.path, &listed, modified)
    }
}

struct DiskFile {
    file: fs::File,
    entry: Arc<Entry>,
}

impl File for DiskFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        self.entry.least_bytes.fetch_max(offset + bytes.len() as u64, Relaxed);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.entry.least_bytes.store(size, Relaxed);
        self.file.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}
