//! A commit as the history keeps it, and the queue of those.

use std::collections::VecDeque;
use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_stm::{Key, Range};

use crate::storage::{Commit, Kind};

/// A commit of more writes than this takes too long to weigh or to free while others wait.
const MOST_QUICK_WRITES: usize = 1024;
/// What a shared commit takes for itself, and for each write besides its key and value.
const COMMIT_BYTES: usize = 256;
const WRITE_BYTES: usize = 48;
const CHUNK_COMMITS: u64 = 1024;

#[derive(Clone)]
pub(super) struct Kept {
    pub(super) version: u64,
    pub(super) kind: Kind,
    /// The memory that it may keep from being freed. For a large commit, at first without its values.
    pub(super) bytes: usize,
    writes: Writes,
}

#[derive(Clone)]
enum Writes {
    /// Most commits write one key, and a copy of that is far smaller than the commit.
    One(Key, Option<Packed>),
    Many(Arc<Commit>),
}

impl Kept {
    /// `None` if it changes none of `user_keys`. This is quick however large the commit is.
    pub(super) fn of(commit: &Commit, user_keys: &Range) -> Option<Self> {
        let (version, kind) = (commit.version(), commit.kind());
        let mut written = commit.writes_in(user_keys);
        let (key, value) = written.next().filter(|_| kind != Kind::Compaction)?;
        if written.next().is_none() {
            let bytes = size_of::<Self>() + write_bytes((key, value));
            let writes = Writes::One(Key::new(key), value.cloned());
            return Some(Self { version, kind, bytes, writes });
        }
        let bytes = COMMIT_BYTES + commit.len() * WRITE_BYTES;
        let kept = Self { version, kind, bytes, writes: Writes::Many(Arc::new(commit.clone())) };
        Some(Self { bytes: bytes + if kept.is_large() { 0 } else { kept.weigh() }, ..kept })
    }

    pub(super) fn is_large(&self) -> bool {
        matches!(&self.writes, Writes::Many(commit) if commit.len() > MOST_QUICK_WRITES)
    }

    /// The bytes of a shared commit's keys and values.
    pub(super) fn weigh(&self) -> usize {
        let Writes::Many(commit) = &self.writes else { return 0 };
        commit.writes().map(write_bytes).sum()
    }

    /// Whether a watcher holds a clone.
    pub(super) fn is_in_use(&self) -> bool {
        matches!(&self.writes, Writes::Many(commit) if Arc::strong_count(commit) > 1)
    }

    /// In key order.
    pub(super) fn writes_in<'k>(
        &'k self,
        range: &'k Range,
    ) -> impl Iterator<Item = (&'k [u8], Option<&'k Packed>)> {
        let (one, many) = match &self.writes {
            Writes::One(key, value) => (Some((&**key, value.as_ref())), None),
            Writes::Many(commit) => (None, Some(commit.writes_in(range))),
        };
        let is_in_range =
            |key: &[u8]| range.start_key() <= key && range.end_key().is_none_or(|end| key < end);
        one.filter(|(key, _)| is_in_range(key)).into_iter().chain(many.into_iter().flatten())
    }
}

fn write_bytes((key, value): (&[u8], Option<&Packed>)) -> usize {
    key.len() + value.map_or(0, Packed::heap_bytes)
}

/// Commits in order, each with a serial number that never changes. It grows and shrinks by chunks,
/// so it never copies itself and has little spare room.
#[derive(Default)]
pub(super) struct Queue {
    /// A chunk ends where the serial numbers reach a multiple of `CHUNK_COMMITS`.
    chunks: VecDeque<VecDeque<Kept>>,
    serials: std::ops::Range<u64>,
}

impl Queue {
    pub(super) fn serials(&self) -> std::ops::Range<u64> {
        self.serials.clone()
    }

    pub(super) fn push(&mut self, kept: Kept) {
        if self.serials.end.is_multiple_of(CHUNK_COMMITS) {
            self.chunks.push_back(VecDeque::with_capacity(CHUNK_COMMITS as usize));
        }
        self.chunks.back_mut().expect("only a chunk that was filled is dropped").push_back(kept);
        self.serials.end += 1;
    }

    pub(super) fn pop(&mut self) -> Option<Kept> {
        let oldest = self.chunks.front_mut()?.pop_front()?;
        self.serials.start += 1;
        if self.serials.start.is_multiple_of(CHUNK_COMMITS) {
            self.chunks.pop_front();
        }
        Some(oldest)
    }

    pub(super) fn get(&self, serial: u64) -> Option<&Kept> {
        self.place(serial).map(|(chunk, place)| &self.chunks[chunk][place])
    }

    pub(super) fn get_mut(&mut self, serial: u64) -> Option<&mut Kept> {
        self.place(serial).map(|(chunk, place)| &mut self.chunks[chunk][place])
    }

    /// The serial number of the first commit after `version`, or that of the next to come.
    pub(super) fn first_after(&self, version: u64) -> u64 {
        let mut rest = self.serials();
        while !rest.is_empty() {
            let middle = rest.start.midpoint(rest.end);
            match self.get(middle).is_some_and(|kept| kept.version <= version) {
                true => rest.start = middle + 1,
                false => rest.end = middle,
            }
        }
        rest.start
    }

    fn place(&self, serial: u64) -> Option<(usize, usize)> {
        self.serials.contains(&serial).then(|| {
            let chunk = serial / CHUNK_COMMITS - self.serials.start / CHUNK_COMMITS;
            let place = (serial % CHUNK_COMMITS).min(serial - self.serials.start);
            (chunk as usize, place as usize)
        })
    }
}
