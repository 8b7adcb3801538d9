//! The commit log, checkpoints and recovery.
//!
//! A data folder holds a checkpoint, which is every key at one version, and a chain of segments with
//! the commits since. Each file is named after the version that it starts from:
//!
//! ```text
//! 0…0900.checkpoint    0…0900.log ───────► 0…1700.log
//! the keys at 900      901, …, 1700        1701, …      ◄── appended to
//! ```
//!
//! After a crash, [`Log::open`] gives back a prefix of the commits, each of them whole. That prefix
//! has all that were synced, and none for which [`Log::append`] failed with a known outcome.
//!
//! ```
//! use std::sync::Arc;
//! use tinedb_log::{DiskFolder, Log, Options};
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path();
//! let mut log = Log::open(Arc::new(DiskFolder::lock(path)?), Options::default(), |_, _| {})?;
//! log.append([(1, [(&b"greeting"[..], Some(&"hello".into()))])])?;
//! log.close()?;
//!
//! let mut writes = Vec::new();
//! let folder = Arc::new(DiskFolder::lock(path)?);
//! Log::open(folder, Options::default(), |key, value| writes.push((key.to_vec(), value)))?;
//! assert_eq!(writes, [(b"greeting".to_vec(), Some("hello".into()))]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # The source
//!
//! `format` is the bytes, which `docs/operations.md` specifies. `reader` and `writer` turn one file
//! into records and back, and `tail` tells a torn write from damage. `recovery`, `log`,
//! `checkpoint` and `pruning` order the steps on the folder. They reach it only through the traits
//! in `folder`, which `disk` implements. Its `ledger` notices what others do to the files.

mod checkpoint;
mod disk;
mod error;
mod folder;
mod format;
mod ledger;
mod log;
mod pruning;
pub mod raft;
mod reader;
mod recovery;
mod tail;
mod writer;

pub use crate::checkpoint::Checkpoint;
pub use crate::disk::DiskFolder;
pub use crate::error::{Error, Result};
pub use crate::folder::{File, Folder};
pub use crate::format::FORMAT;
pub use crate::log::{Log, Options};
