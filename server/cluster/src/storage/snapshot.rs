//! A snapshot's file: a [`Head`], and then every key with its value, in chunks.

use std::io;

use openraft::LogIdOptionExt;
use serde::{Deserialize, Serialize};
use tinedb_log::raft::{SnapshotReader, SnapshotWriter, Snapshots};

use crate::types::{Meta, decode, encode};

/// How far the log had been applied.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Head {
    pub meta: Meta,
    pub version: u64,
}

/// A snapshot on disk, open after its head.
pub(crate) struct Stored {
    pub head: Head,
    pub chunks: SnapshotReader,
}

impl Head {
    /// How many entries of the log it covers.
    pub fn entries(&self) -> u64 {
        self.meta.last_log_id.next_index()
    }

    pub fn begin_file(&self, snapshots: &Snapshots) -> io::Result<SnapshotWriter> {
        let mut file = snapshots.begin(self.entries()).map_err(io::Error::other)?;
        file.add(&encode(self)).map_err(io::Error::other)?;
        Ok(file)
    }
}

impl Stored {
    pub fn newest(snapshots: &Snapshots) -> io::Result<Option<Self>> {
        let Some(mut chunks) = snapshots.newest().map_err(io::Error::other)? else {
            return Ok(None);
        };
        let head = decode(&chunks.next_chunk().map_err(io::Error::other)?.unwrap_or_default())?;
        Ok(Some(Self { head, chunks }))
    }

    pub fn next_chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        self.chunks.next_chunk().map_err(io::Error::other)
    }
}
