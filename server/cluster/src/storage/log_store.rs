//! Raft's log: a thread that writes and syncs it, and the newest entries in memory.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tinedb_log::raft::{Change, RaftLog};
use tokio::sync::oneshot;

use super::Health;
use crate::types::{Entry, LogId, PIECE_BYTES, Types, Vote, decode, encode, weight};

/// How much of what is on disk also stays in memory, for followers that are a little behind.
const CACHE_BYTES: usize = 8 << 20;
/// The commit index is written with the next entries, or alone after this long. A restart needs it
/// only so that a stale read does not go far back.
const COMMITTED_DELAY: Duration = Duration::from_secs(1);

/// The notes in the log. These numbers are stored.
#[derive(Clone, Copy)]
pub(crate) enum Slot {
    Identity = 0,
    Vote = 1,
    Purged = 2,
    Committed = 3,
}

impl Slot {
    pub fn read<T: DeserializeOwned>(self, log: &RaftLog) -> io::Result<Option<T>> {
        log.note(self as u64).map(decode).transpose()
    }

    pub fn note(self, value: &impl Serialize) -> Change {
        Change::Note { slot: self as u64, bytes: encode(value) }
    }
}

#[derive(Clone)]
pub(crate) struct LogStore {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
}

struct Shared {
    disk: Mutex<RaftLog>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    /// A suffix of the log, with every entry that is not yet on disk.
    tail: BTreeMap<u64, Entry>,
    tail_bytes: usize,
    vote: Option<Vote>,
    purged: Option<LogId>,
    committed: Option<LogId>,
}

enum Job {
    Append(Vec<Entry>, IOFlushed<Types>),
    Write(Vec<Change>, oneshot::Sender<()>),
}

impl Memory {
    fn remove_first_while(&mut self, is_spare: impl Fn(&Self, u64) -> bool) {
        while self.tail.keys().next().is_some_and(|&index| is_spare(self, index)) {
            self.tail_bytes -= self.tail.pop_first().map_or(0, |(_, entry)| weight(&entry));
        }
    }
}

impl LogStore {
    /// The thread ends, and lets go of the folder, when the last clone is dropped.
    pub fn start(log: RaftLog, health: Arc<Health>) -> io::Result<(Self, JoinHandle<()>)> {
        let memory = Memory {
            vote: Slot::Vote.read(&log)?,
            purged: Slot::Purged.read(&log)?,
            committed: Slot::Committed.read(&log)?,
            ..Memory::default()
        };
        let shared = Arc::new(Shared { disk: Mutex::new(log), memory: Mutex::new(memory) });
        let (jobs, queue) = mpsc::channel();
        let written = Arc::clone(&shared);
        let thread = std::thread::Builder::new().name("tinedb-log".into());
        let thread = thread.spawn(move || written.keep_writing(&queue, &health))?;
        Ok((Self { shared, jobs }, thread))
    }

    /// Returns once `changes` are on disk, and all that was asked for before them.
    pub async fn write(&self, changes: Vec<Change>) -> io::Result<()> {
        let (done, written) = oneshot::channel();
        self.jobs.send(Job::Write(changes, done)).map_err(|_| closed())?;
        written.await.map_err(|_| closed())
    }

    /// The first entries within `indexes`, up to about a piece of them.
    async fn read_some(&self, indexes: Range<u64>) -> io::Result<Vec<Entry>> {
        let (start, first_in_memory) = {
            let memory = self.shared.memory.lock();
            let start = indexes.start.max(memory.purged.next_index());
            if start >= indexes.end {
                return Ok(Vec::new());
            }
            let first = memory.tail.keys().next().copied().unwrap_or(u64::MAX);
            if start >= first {
                return Ok(first_piece(memory.tail.range(start..indexes.end)));
            }
            (start, first)
        };
        let (shared, end) = (Arc::clone(&self.shared), indexes.end.min(first_in_memory));
        let read = move || -> io::Result<Vec<Entry>> {
            let entries = shared.disk.lock().read(start..end, PIECE_BYTES);
            entries.map_err(io::Error::other)?.iter().map(|entry| decode(entry)).collect()
        };
        let entries = tokio::task::spawn_blocking(read).await??;
        if entries.is_empty() {
            return Ok(first_piece(self.shared.memory.lock().tail.range(start..indexes.end)));
        }
        Ok(entries)
    }

    fn read_all(&self, indexes: Range<u64>) -> impl Stream<Item = io::Result<Entry>> + use<> {
        let batches = stream::try_unfold((self.clone(), indexes), |(log, indexes)| async move {
            let entries = log.read_some(indexes.clone()).await?;
            let rest = entries.last().map(|last| last.log_id.index + 1..indexes.end);
            let entries = stream::iter(entries.into_iter().map(io::Result::Ok));
            io::Result::Ok(rest.map(|rest| (entries, (log, rest))))
        });
        batches.try_flatten()
    }
}

fn first_piece<'a>(entries: impl Iterator<Item = (&'a u64, &'a Entry)>) -> Vec<Entry> {
    let mut bytes = 0;
    let fits = |entry: &&Entry| {
        let had_room = bytes < PIECE_BYTES;
        bytes += weight(entry);
        had_room
    };
    entries.map(|(_, entry)| entry).take_while(fits).cloned().collect()
}

fn closed() -> io::Error {
    io::Error::other("the log is closed")
}

fn to_range(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(&before) => before + 1,
        Bound::Unbounded => 0,
    };
    match range.end_bound() {
        Bound::Included(&last) => start..last.saturating_add(1),
        Bound::Excluded(&end) => start..end,
        Bound::Unbounded => start..u64::MAX,
    }
}

impl Shared {
    fn keep_writing(&self, queue: &mpsc::Receiver<Job>, health: &Health) {
        let (mut noted, mut is_open) = (self.memory.lock().committed, true);
        while is_open {
            let first = queue.recv_timeout(COMMITTED_DELAY);
            is_open = !matches!(first, Err(mpsc::RecvTimeoutError::Disconnected));
            // Read before the queue is emptied, so that it follows the entries that it covers.
            let committed = self.memory.lock().committed;
            let mut jobs: Vec<_> = first.into_iter().chain(queue.try_iter()).collect();
            let mut changes = Vec::new();
            for job in &mut jobs {
                match job {
                    Job::Append(entries, _) => changes.extend(entries.iter().map(|entry| {
                        Change::Append { index: entry.log_id.index, entry: encode(entry) }
                    })),
                    Job::Write(more, _) => changes.append(more),
                }
            }
            if std::mem::replace(&mut noted, committed) != committed {
                changes.extend(committed.map(|id| Slot::Committed.note(&id)));
            }
            if !changes.is_empty() && health.insist(|| self.disk.lock().write(&changes)).is_err() {
                return;
            }
            jobs.into_iter().for_each(|job| self.complete(job));
        }
    }

    fn complete(&self, job: Job) {
        match job {
            Job::Append(entries, flushed) => {
                let written = entries.last().map(|entry| entry.log_id.index);
                self.memory.lock().remove_first_while(|memory, index| {
                    memory.tail_bytes > CACHE_BYTES && Some(index) <= written
                });
                flushed.io_completed(Ok(()));
            }
            Job::Write(_, done) => _ = done.send(()),
        }
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.read_all(to_range(&range)).try_collect().await
    }

    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        self.read_all(to_range(&range))
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read_some(start..end).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.shared.memory.lock().vote)
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (last_purged_log_id, in_memory) = {
            let memory = self.shared.memory.lock();
            (memory.purged, memory.tail.keys().next_back().copied())
        };
        let last = match in_memory.or_else(|| self.shared.disk.lock().last_index()) {
            Some(index) => self.read_some(index..index + 1).await?.pop(),
            None => None,
        };
        let last_log_id = last.map(|entry| entry.log_id).or(last_purged_log_id);
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write(vec![Slot::Vote.note(vote)]).await?;
        self.shared.memory.lock().vote = Some(*vote);
        Ok(())
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.shared.memory.lock().committed = committed;
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(self.shared.memory.lock().committed)
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let mut memory = self.shared.memory.lock();
        memory.tail_bytes += entries.iter().map(weight).sum::<usize>();
        memory.tail.extend(entries.iter().map(|entry| (entry.log_id.index, entry.clone())));
        self.jobs.send(Job::Append(entries, flushed)).map_err(|_| closed())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        let from = last.next_index();
        self.write(vec![Change::Cut { from }]).await?;
        let mut memory = self.shared.memory.lock();
        let cut = memory.tail.split_off(&from);
        memory.tail_bytes -= cut.values().map(weight).sum::<usize>();
        Ok(())
    }

    /// Raft need not wait for the disk here: a purge that a crash loses is merely made again.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let mut memory = self.shared.memory.lock();
        memory.purged = Some(last);
        memory.remove_first_while(|_, index| index <= last.index);
        let changes = vec![Slot::Purged.note(&last), Change::Purge { below: last.index + 1 }];
        self.jobs.send(Job::Write(changes, oneshot::channel().0)).map_err(|_| closed())
    }
}
