//! A file that takes its name only once it is whole and on disk.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// As many links in a row as Linux follows.
const MAX_LINKS: usize = 40;

pub enum Destination {
    /// Dropping it removes the temporary file, and leaves any earlier file at `path` as it was.
    Replacement {
        temporary: NamedTempFile,
        path: PathBuf,
    },
    StandardOutput(File),
    /// A pipe or a device, which a rename would destroy.
    Stream(File),
}

impl Destination {
    /// Whether `open` would give a replacement.
    pub fn is_replaced(path: &Path) -> bool {
        !names_standard_output(path) && fs::metadata(path).ok().is_none_or(|it| it.is_file())
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        if names_standard_output(path) {
            return standard_output().map(Self::StandardOutput);
        }
        if !Self::is_replaced(path) {
            return File::options().write(true).open(path).map(Self::Stream);
        }
        let path = follow_links(path)?;
        // A new file is for its owner alone, since it holds all the data.
        let mut builder = tempfile::Builder::new();
        let temporary = builder.prefix(".tinedb-").suffix(".partial").tempfile_in(folder(&path))?;
        if let Ok(earlier) = fs::metadata(&path) {
            temporary.as_file().set_permissions(earlier.permissions())?;
        }
        Ok(Self::Replacement { temporary, path })
    }

    pub fn file(&self) -> &File {
        match self {
            Self::Replacement { temporary, .. } => temporary.as_file(),
            Self::StandardOutput(file) | Self::Stream(file) => file,
        }
    }

    pub fn is_standard_output(&self) -> bool {
        matches!(self, Self::StandardOutput(_))
    }

    pub fn finish(self) -> io::Result<()> {
        let Self::Replacement { temporary, path } = self else { return Ok(()) };
        temporary.as_file().sync_all()?;
        temporary.persist(&path)?;
        File::open(folder(&path))?.sync_all()
    }
}

fn standard_output() -> io::Result<File> {
    io::stdout().as_fd().try_clone_to_owned().map(File::from)
}

/// True of `-`, and of a name such as `/dev/stdout`.
fn names_standard_output(path: &Path) -> bool {
    let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
    let output = standard_output().and_then(|file| file.metadata()).map(identity).ok();
    path == "-" || fs::metadata(path).is_ok_and(|named| Some(identity(named)) == output)
}

/// Unlike `canonicalize`, this also follows a link to a file that does not exist yet.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(path) };
        path = folder(&path).join(target);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != "").unwrap_or(Path::new("."))
}
