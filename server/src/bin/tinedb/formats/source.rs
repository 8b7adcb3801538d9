//! A file or a stream that can be read several times, without holding it in memory.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

/// A longer stream goes to a temporary file.
const MEMORY_BYTES: u64 = 4 << 20;

pub struct Source {
    store: Store,
    /// Of the first pass that reached the end. Later passes must agree with it.
    checksum: Cell<Option<u32>>,
}

enum Store {
    Memory(Vec<u8>),
    /// What is appended to the file after it was opened is not read.
    File {
        file: File,
        bytes: u64,
    },
}

/// One pass over a source.
pub struct Pass<'a> {
    source: &'a Source,
    offset: u64,
    hasher: crc32fast::Hasher,
}

impl Source {
    /// Opens a file, a named pipe, or standard input for `-`.
    pub fn open(path: &Path) -> io::Result<Self> {
        if path == "-" {
            return Self::spool(io::stdin().lock());
        }
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.is_file() && metadata.len() > 0 {
            return Ok(Self::of(Store::File { file, bytes: metadata.len() }));
        }
        Self::spool(file)
    }

    /// Reads `stream` to its end, and keeps a copy.
    pub fn spool(mut stream: impl Read) -> io::Result<Self> {
        let mut head = Vec::new();
        if stream.by_ref().take(MEMORY_BYTES).read_to_end(&mut head)? < MEMORY_BYTES as usize {
            return Ok(Self::of(Store::Memory(head)));
        }
        // A container with a read-only file system has no folder for temporary files.
        let Ok(mut file) = tempfile::tempfile() else {
            stream.read_to_end(&mut head)?;
            return Ok(Self::of(Store::Memory(head)));
        };
        let bytes = io::copy(&mut head.chain(stream), &mut file).map_err(|error| {
            let folder = std::env::temp_dir();
            let folder = folder.display();
            io::Error::other(format!("{error}, while copying it to {folder}; TMPDIR names another"))
        })?;
        Ok(Self::of(Store::File { file, bytes }))
    }

    fn of(store: Store) -> Self {
        Self { store, checksum: Cell::new(None) }
    }

    pub fn pass(&self) -> Pass<'_> {
        Pass { source: self, offset: 0, hasher: crc32fast::Hasher::new() }
    }
}

impl Read for Pass<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match &self.source.store {
            Store::Memory(bytes) => (&bytes[self.offset as usize..]).read(buffer)?,
            Store::File { file, bytes } => {
                let room = (bytes - self.offset).min(buffer.len() as u64) as usize;
                file.read_at(&mut buffer[..room], self.offset)?
            }
        };
        self.offset += count as u64;
        self.hasher.update(&buffer[..count]);
        if count == 0 && !buffer.is_empty() {
            let checksum = self.hasher.clone().finalize();
            if self.source.checksum.replace(Some(checksum)).is_some_and(|first| first != checksum) {
                return Err(io::Error::other("it changed while it was being read"));
            }
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_stream_is_not_kept_in_memory() {
        let source = Source::spool(io::repeat(b'x').take(MEMORY_BYTES + 1)).unwrap();
        assert!(matches!(source.store, Store::File { .. }));
        for _ in 0..2 {
            assert_eq!(io::copy(&mut source.pass(), &mut io::sink()).unwrap(), MEMORY_BYTES + 1);
        }
    }

    #[test]
    fn a_file_may_grow_between_passes_but_not_change() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "one").unwrap();
        let source = Source::open(file.path()).unwrap();
        assert_eq!(io::read_to_string(source.pass()).unwrap(), "one");
        std::fs::write(&file, "one more").unwrap();
        assert_eq!(io::read_to_string(source.pass()).unwrap(), "one");
        std::fs::write(&file, "two").unwrap();
        assert!(io::read_to_string(source.pass()).is_err());
    }
}
