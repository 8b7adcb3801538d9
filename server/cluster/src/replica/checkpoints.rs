//! Writes snapshots of the store while commits go on, and reads them back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tinedb_log::raft::Snapshots;
use tinedb_stm::{Control, Key, OpenTxn, Options, Range, Store, Value};

use super::Progress;
use super::writes::{Codec, Item, malformed};
use crate::storage::{Head, Health, Stored};
use crate::types::PIECE_BYTES;

const RETRY_PAUSE: Duration = Duration::from_secs(5);

type Writes<V> = Vec<(Key, Option<V>)>;

pub(crate) struct Checkpoints {
    snapshots: Snapshots,
    progress: Arc<Progress>,
    health: Arc<Health>,
    least_log_bytes: u64,
    /// The size of the snapshot in force.
    snapshot_bytes: u64,
    running: Option<Running>,
    next_try: Instant,
}

struct Running {
    thread: JoinHandle<io::Result<u64>>,
    control: Control,
    entries: u64,
    log_bytes: u64,
}

impl Checkpoints {
    pub fn new(
        snapshots: Snapshots,
        progress: Arc<Progress>,
        health: Arc<Health>,
        least_log_bytes: u64,
    ) -> Self {
        let next_try = Instant::now();
        Self {
            snapshots,
            progress,
            health,
            least_log_bytes,
            snapshot_bytes: 0,
            running: None,
            next_try,
        }
    }

    /// Notes a snapshot that was written elsewhere, and of which the store is a copy.
    pub fn start_from(&mut self, stored: &Stored) {
        self.cancel();
        self.snapshot_bytes = stored.chunks.bytes().unwrap_or(0);
        self.progress.log_bytes.store(0, SeqCst);
        self.progress.snapshot_entries.store(stored.head.entries(), SeqCst);
    }

    /// To be called when the store's visible state is that of `head`, and no group is half applied.
    pub fn tend<V: Value>(&mut self, store: &Store<V>, codec: Codec<V>, head: &Head) {
        if let Some(ended) = self.running.take_if(|running| running.thread.is_finished()) {
            match ended.thread.join().unwrap_or_else(|_| Err(io::Error::other("it panicked"))) {
                Ok(bytes) => {
                    self.snapshot_bytes = bytes;
                    self.progress.log_bytes.fetch_sub(ended.log_bytes, SeqCst);
                    self.progress.checkpoints.fetch_add(1, SeqCst);
                    self.progress.snapshot_entries.store(ended.entries, SeqCst);
                }
                Err(error) => self.failed(&error),
            }
        }
        // Waiting for as much log as snapshot keeps the cost of a commit constant as data grows.
        let log_bytes = self.progress.log_bytes.load(SeqCst);
        if self.running.is_none()
            && log_bytes > self.least_log_bytes.max(self.snapshot_bytes)
            && Instant::now() >= self.next_try
        {
            let (control, entries) = (Control::new(), head.entries());
            let keys = store.begin(&Options::new().read_only(true).control(control.clone()));
            let (snapshots, head) = (self.snapshots.clone(), head.clone());
            let thread = std::thread::Builder::new().name("tinedb-checkpoint".into());
            match thread.spawn(move || write(&snapshots, &head, keys, codec)) {
                Ok(thread) => self.running = Some(Running { thread, control, entries, log_bytes }),
                Err(error) => self.failed(&error),
            }
        }
        self.progress.is_checkpointing.store(self.running.is_some(), SeqCst);
    }

    /// Writes a snapshot on this thread.
    pub fn force<V: Value>(
        &mut self,
        store: &Store<V>,
        codec: Codec<V>,
        head: &Head,
    ) -> io::Result<()> {
        self.cancel();
        write(&self.snapshots, head, store.begin(&Options::new().read_only(true)), codec).map(drop)
    }

    fn failed(&mut self, error: &io::Error) {
        self.next_try = Instant::now() + RETRY_PAUSE;
        self.health.failures.fetch_add(1, SeqCst);
        tracing::error!(%error, "a snapshot failed and the last one stands; next try in {RETRY_PAUSE:?}");
    }

    fn cancel(&mut self) {
        if let Some(Running { thread, control, .. }) = self.running.take() {
            control.cancel();
            _ = thread.join();
        }
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// Puts a snapshot of `keys` in force, and gives its size.
pub(crate) fn write<V: Value>(
    snapshots: &Snapshots,
    head: &Head,
    mut keys: OpenTxn<V>,
    codec: Codec<V>,
) -> io::Result<u64> {
    let (mut file, mut stream) = (head.begin_file(snapshots)?, Vec::new());
    let mut cursor = keys.scan(Range::all());
    while let Some((key, value)) = cursor.next_ref(&mut keys).map_err(io::Error::other)? {
        codec.add_write(&mut stream, key, Some(value));
        if stream.len() >= PIECE_BYTES {
            let (chunks, rest) = stream.as_chunks::<PIECE_BYTES>();
            chunks.iter().try_for_each(|chunk| file.add(chunk)).map_err(io::Error::other)?;
            stream = rest.to_vec();
        }
    }
    drop(keys);
    let bytes = file.add(&stream).and_then(|()| file.seal()).map_err(io::Error::other)?;
    file.publish().map(|()| bytes).map_err(io::Error::other)
}

/// Passes the keys of `stored` to `take` in order, some at a time.
pub(crate) fn read<V: Value>(
    stored: &mut Stored,
    codec: Codec<V>,
    mut take: impl FnMut(Writes<V>) -> io::Result<()>,
) -> io::Result<()> {
    let mut stream = Vec::new();
    while let Some(chunk) = stored.next_chunk()? {
        stream.extend_from_slice(&chunk);
        let writes = codec.take_items(&mut stream)?.into_iter().map(|item| match item {
            Item::Write(key, value) => Ok((key, value)),
            Item::Commit(_) => Err(malformed()),
        });
        take(writes.collect::<io::Result<_>>()?)?;
    }
    if stream.is_empty() { Ok(()) } else { Err(malformed()) }
}

/// The writes that turn what is visible in `store` into `stored`.
pub(crate) fn difference<V: Value>(
    store: &Store<V>,
    stored: &mut Stored,
    codec: Codec<V>,
) -> io::Result<Writes<V>> {
    let mut keys = store.begin(&Options::new().read_only(true));
    let mut cursor = keys.scan(Range::all());
    let mut next_own = || cursor.next(&mut keys).map_err(io::Error::other);
    let (mut own, mut writes) = (next_own()?, Vec::new());
    read(stored, codec, |batch| {
        for (key, value) in batch {
            let mut old = None;
            while let Some((own_key, own_value)) = own.take_if(|(own_key, _)| *own_key <= key) {
                if own_key == key {
                    old = Some(own_value);
                } else {
                    writes.push((own_key, None));
                }
                own = next_own()?;
            }
            if old != value {
                writes.push((key, value));
            }
        }
        Ok(())
    })?;
    while let Some((key, _)) = own {
        writes.push((key, None));
        own = next_own()?;
    }
    Ok(writes)
}
