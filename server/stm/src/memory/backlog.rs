//! Large commits, which are ordered first and written back afterwards.
//!
//! Writing back a million keys inside the commit queue would stop every other writer meanwhile. So a
//! large commit only *posts* its sorted writes as the backlog, and the queue moves on. Its own threads
//! then claim the backlog chunk by chunk. Anyone else who needs one of its keys before that writes
//! back just that key, or for a scan that chunk, and goes on as if it had always been there.
//!
//! There is one backlog at a time: a large commit finishes the one before it first.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::latest::Latest;
use super::paths::Path;
use super::reservations::Overlap;
use super::vbox::Stamp;
use super::write_set::find;
use super::{Memory, MemoryRef, Snapshot, Ticket, Value, Version, Write, WriteSet};
use crate::key::Key;
use crate::range::Span;
use crate::sync::{AtomicU8, AtomicUsize, Guard, Mutex, SegQueue, pin};

/// A commit of more writes than this is large. Writing back this many takes 0.1 ms or so.
pub(super) const LARGEST_SMALL_COMMIT: usize = if cfg!(test) { 3 } else { 1024 };
const CHUNK_WRITES: usize = if cfg!(test) { 2 } else { 512 };
/// About as long as a chunk takes. A thread that needs a claimed chunk then does it itself.
const SPINS_FOR_CLAIMED_CHUNK: usize = if cfg!(test) { 1 } else { 4000 };

/// A large committer is in no such hurry, and leaves a claimed chunk to a thread that has lost its core.
const COMMITTER_PATIENCE: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 200 });
const COMMITTER_NAP: Duration = Duration::from_micros(50);

const WAITING: u8 = 0;
const CLAIMED: u8 = 1;
const WRITTEN: u8 = 2;

pub(super) struct Backlog<V: Value> {
    pub writes: WriteSet<V>,
    pub overlaps: Mutex<BTreeMap<Ticket, Overlap>>,
    /// In key order.
    chunks: Vec<Chunk>,
    /// The chunks before this one have been handed out.
    next_chunk: AtomicUsize,
    /// A snapshot from before the commit, which makes it safe to repeat a write however late. The
    /// [`WriteBack`] holds it until every chunk is written.
    before: Weak<Snapshot<V>>,
}

struct Chunk {
    piece: usize,
    places: Range<usize>,
    state: AtomicU8,
}

/// Where readers and committers find the backlog.
pub(super) struct Backlogs<V: Value> {
    /// The last large commit's version, and its backlog until that is written back.
    latest: Latest<Arc<Backlog<V>>>,
    /// The collector keeps each backlog until nobody else does, so that freeing it stalls no request.
    spent: SegQueue<Arc<Backlog<V>>>,
    /// How many writes have been through a backlog since the collector last looked.
    uncollected: AtomicUsize,
}

/// The duty to finish a large commit. Dropping it does all that is left.
pub(crate) struct WriteBack<V: Value> {
    backlog: Arc<Backlog<V>>,
    before: Arc<Snapshot<V>>,
    /// `None` until the commit is ordered.
    version: Option<Version>,
}

impl<V: Value> Backlog<V> {
    fn writes_of(&self, chunk: &Chunk) -> &[Write<V>] {
        &self.writes.pieces()[chunk.piece][chunk.places.clone()]
    }

    fn key_at(&self, chunk: &Chunk, is_last: bool) -> &Key {
        let writes = self.writes_of(chunk);
        &writes[if is_last { writes.len() - 1 } else { 0 }].key.key
    }

    fn chunks_in(&self, span: &Span) -> &[Chunk] {
        let start = self.chunks.partition_point(|it| span.starts_after(self.key_at(it, true)));
        let rest = &self.chunks[start..];
        &rest[..rest.partition_point(|chunk| !span.ends_before(self.key_at(chunk, false)))]
    }

    /// Writes back the next chunk that nobody has claimed. Returns false if all are handed out.
    fn write_next_chunk(&self, version: Version) -> bool {
        let chunk = self.chunks.get(self.next_chunk.fetch_add(1, Relaxed));
        if let Some(chunk) = chunk.filter(|chunk| chunk.claim()) {
            self.write_chunk(chunk, version);
        }
        chunk.is_some()
    }

    /// Returns once `chunk` is written back, whoever has claimed it.
    fn complete_chunk(&self, chunk: &Chunk, version: Version) {
        if !chunk.is_written() && (chunk.claim() || !chunk.is_written_soon()) {
            self.write_chunk(chunk, version);
        }
    }

    fn write_chunk(&self, chunk: &Chunk, version: Version) {
        self.write(self.writes_of(chunk), version);
        chunk.state.store(WRITTEN, Release);
    }

    fn write(&self, writes: &[Write<V>], version: Version) {
        if let Some(before) = self.before.upgrade() {
            before.memory().write_back(writes, Stamp::at(version), before.lease(), &pin());
        }
        // If the snapshot is gone, every chunk was written before it went.
        std::sync::atomic::fence(Acquire);
    }
}

impl Chunk {
    fn claim(&self) -> bool {
        self.state.compare_exchange(WAITING, CLAIMED, Relaxed, Relaxed).is_ok()
    }

    fn is_written(&self) -> bool {
        self.state.load(Acquire) == WRITTEN
    }

    fn is_written_soon(&self) -> bool {
        (0..SPINS_FOR_CLAIMED_CHUNK).any(|_| {
            std::hint::spin_loop();
            self.is_written()
        })
    }
}

impl<V: Value> Backlogs<V> {
    pub fn new() -> Self {
        Self { latest: Latest::new(), spent: SegQueue::new(), uncollected: AtomicUsize::new(0) }
    }

    /// Each helper of an accepted record calls this before it publishes the version.
    pub fn post(&self, version: Version, backlog: Arc<Backlog<V>>, guard: &Guard) {
        self.latest.set(version, backlog, guard);
    }

    /// The backlog and its version, unless that is after `up_to`.
    #[inline]
    pub fn current<'g>(
        &'g self,
        up_to: Version,
        guard: &'g Guard,
    ) -> Option<(Version, &'g Backlog<V>)> {
        let (version, backlog) = self.latest.get(guard)?;
        (version <= up_to).then_some((version, backlog))
    }

    pub fn uncollected_writes(&self) -> usize {
        self.uncollected.load(Relaxed)
    }

    /// Frees the backlogs that only this list still holds, and returns whether any are left.
    pub fn free_spent(&self) -> bool {
        self.uncollected.store(0, Relaxed);
        for _ in 0..self.spent.len() {
            let held = self.spent.pop().filter(|backlog| Arc::strong_count(backlog) > 1);
            held.into_iter().for_each(|backlog| self.spent.push(backlog));
        }
        !self.spent.is_empty()
    }
}

impl<V: Value> WriteBack<V> {
    /// Prepares the backlog of a commit that has yet to be ordered.
    pub(super) fn new(memory: &MemoryRef<V>, writes: &WriteSet<V>) -> Self {
        let before = Arc::new(Snapshot::new(memory));
        let mut chunks = Vec::new();
        for (piece, writes) in writes.pieces().iter().enumerate() {
            let count = writes.len().div_ceil(CHUNK_WRITES);
            chunks.extend((0..count).map(|chunk| Chunk {
                piece,
                places: chunk * writes.len() / count..(chunk + 1) * writes.len() / count,
                state: AtomicU8::new(WAITING),
            }));
        }
        let backlog = Arc::new(Backlog {
            writes: writes.clone(),
            overlaps: Mutex::default(),
            chunks,
            next_chunk: AtomicUsize::new(0),
            before: Arc::downgrade(&before),
        });
        Self { backlog, before, version: None }
    }

    pub(super) fn backlog(&self) -> &Arc<Backlog<V>> {
        &self.backlog
    }

    pub(super) fn ordered_at(mut self, version: Version) -> Self {
        Path::LargeCommit.take();
        self.version = Some(version);
        self
    }

    pub fn chunks(&self) -> usize {
        self.backlog.chunks.len()
    }

    /// A job for any number of threads: it writes back chunks while some are unclaimed.
    pub fn job(&self) -> impl Fn() + Clone + Send + 'static {
        let (backlog, version) = (Arc::downgrade(&self.backlog), self.version);
        move || {
            if let Some((backlog, version)) = backlog.upgrade().zip(version) {
                while backlog.write_next_chunk(version) {}
            }
        }
    }
}

impl<V: Value> Drop for WriteBack<V> {
    fn drop(&mut self) {
        let memory = self.before.memory();
        if let Some(version) = self.version {
            while memory.help_backlog(version, &self.backlog) {}
            memory.backlogs.uncollected.fetch_add(self.backlog.writes.len(), Relaxed);
        }
        memory.backlogs.spent.push(Arc::clone(&self.backlog));
        // Threads that have met its record may yet ask for it.
        let (guard, backlog) = (pin(), Arc::clone(&self.backlog));
        guard.defer(move || drop(backlog));
        guard.flush();
    }
}

impl<V: Value> Memory<V> {
    /// Does one step of the backlog, if there is one, and returns whether there may be more.
    pub fn help_any_backlog(&self) -> bool {
        let guard = pin();
        let current = self.backlogs.current(Version::NEWEST, &guard);
        current.is_some_and(|(version, backlog)| self.help_backlog(version, backlog))
    }

    fn help_backlog(&self, version: Version, backlog: &Backlog<V>) -> bool {
        if backlog.write_next_chunk(version) {
            return true;
        }
        let patience_ends = Instant::now() + COMMITTER_PATIENCE;
        for chunk in &backlog.chunks {
            while !chunk.is_written_soon() && Instant::now() < patience_ends {
                std::thread::sleep(COMMITTER_NAP);
            }
            backlog.complete_chunk(chunk, version);
        }
        self.backlogs.latest.clear(version, &pin());
        false
    }

    /// Brings the box of `key` up to date with the commits up to `up_to`.
    #[inline]
    pub(super) fn write_back_key(&self, key: &[u8], up_to: Version, guard: &Guard) {
        if let Some((version, backlog)) = self.backlogs.current(up_to, guard) {
            backlog.write_key(&Key::new(key), version);
        }
    }

    /// The same for all of `span`.
    pub(super) fn write_back_span(&self, span: &Span, up_to: Version, guard: &Guard) {
        if let Some((version, backlog)) = self.backlogs.current(up_to, guard) {
            backlog.chunks_in(span).iter().for_each(|chunk| backlog.complete_chunk(chunk, version));
        }
    }

    /// The same for the near end of `span`. Returns the first key that is not covered, if any.
    #[inline]
    pub(super) fn write_back_near_end(
        &self,
        span: &Span,
        reverse: bool,
        up_to: Version,
        guard: &Guard,
    ) -> Option<Key> {
        let (version, backlog) = self.backlogs.current(up_to, guard)?;
        let mut chunks = backlog.chunks_in(span).iter();
        let mut next = || if reverse { chunks.next_back() } else { chunks.next() };
        let nearest = next()?;
        if !nearest.is_written() {
            Path::ChunkFromBacklog.take();
            backlog.complete_chunk(nearest, version);
        }
        next().map(|chunk| backlog.key_at(chunk, reverse).clone())
    }

    /// The backlog's version and writes, if it came after `version`. Whoever asks whether a box has
    /// changed since then must ask this first, since the box may not show it yet.
    #[inline]
    pub(super) fn backlog_after<'g>(
        &'g self,
        version: Version,
        guard: &'g Guard,
    ) -> Option<(Version, &'g WriteSet<V>)> {
        let (at, backlog) = self.backlogs.current(Version::NEWEST, guard)?;
        (at > version).then_some((at, &backlog.writes))
    }
}

impl<V: Value> Backlog<V> {
    #[cold]
    fn write_key(&self, key: &Key, version: Version) {
        let chunk = self.chunks.get(self.chunks.partition_point(|it| self.key_at(it, true) < key));
        let unwritten = chunk.filter(|chunk| !chunk.is_written());
        if let Some(write) = unwritten.and_then(|chunk| find(self.writes_of(chunk), key)) {
            Path::KeyFromBacklog.take();
            self.write(std::slice::from_ref(write), version);
        }
    }
}
