//! Frees the pages that deletes have left mostly empty, by writing their values again.
//!
//! Readers borrow values, so none can be moved in place. Each move is an ordinary commit of an
//! equal value, after which the collector frees the old one. A marker tells the followers of the
//! feed that the commit changes nothing.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use tinedb_packed::Packed;
use tinedb_stm::{self as stm, Key, Options, Store};

use super::system::user_keys;
use crate::heap::{self, Census, Gauge};
use crate::storage::COMPACTION_MARKER;

const LOOK_PERIOD: Duration = Duration::from_millis(250);
const COLLECTOR_PERIOD: Duration = Duration::from_millis(10);
/// After a pass that was cut short, as by a full disk.
const RETRY_PERIOD: Duration = Duration::from_secs(5);
const WARNING_PERIOD: Duration = Duration::from_secs(60);
/// Small enough that no snapshot is held for long, and that a commit seldom meets a rival.
const SCAN_KEYS: usize = 4096;
const COMMIT_KEYS: usize = 256;
const COMMIT_BYTES: usize = 1 << 20;

/// Dropping this stops the thread.
pub(crate) struct Compactor {
    _stop: Sender<()>,
}

impl Compactor {
    pub(crate) fn start(store: Store<Packed>, gauge: Gauge) -> io::Result<Self> {
        let (_stop, stopped) = mpsc::channel();
        if gauge.used_bytes().is_some() {
            let thread = std::thread::Builder::new().name("tinedb-compact".into());
            thread.spawn(move || Compaction { store, gauge, stopped }.run())?;
        }
        Ok(Self { _stop })
    }
}

struct Compaction {
    store: Store<Packed>,
    gauge: Gauge,
    stopped: Receiver<()>,
}

impl Compaction {
    fn run(&self) {
        heap::become_compactor();
        let tolerated_bytes = self.gauge.tolerated_waste_bytes();
        // What the last pass could not free. Only new waste is worth another.
        let mut left_bytes = 0;
        let (mut pause, mut next_warning) = (LOOK_PERIOD, Instant::now());
        while self.rest(pause).is_ok() {
            pause = LOOK_PERIOD;
            if self.gauge.is_at_cap() && Instant::now() >= next_warning {
                next_warning = Instant::now() + WARNING_PERIOD;
                tracing::warn!(
                    resident_bytes = heap::resident_bytes(),
                    used_bytes = self.gauge.used_bytes(),
                    "writes are refused because the process holds too much memory that it cannot \
                     return; if that lasts, restart the server or give it more"
                );
            }
            if left_bytes > tolerated_bytes / 2 {
                left_bytes = left_bytes.min(heap::lasting_waste_bytes());
            }
            if !heap::waste_exceeds(tolerated_bytes.max(left_bytes + tolerated_bytes / 4)) {
                continue;
            }
            let (started, found_bytes) = (Instant::now(), heap::lasting_waste_bytes());
            match self.pass() {
                Ok(0) => left_bytes = found_bytes,
                Ok(moved_bytes) => {
                    let now_bytes = heap::lasting_waste_bytes();
                    // While passes help, waste that remains may be that of deletes made meanwhile.
                    let has_helped = now_bytes + tolerated_bytes / 8 < found_bytes;
                    left_bytes = if has_helped { 0 } else { found_bytes.min(now_bytes) };
                    let took = started.elapsed();
                    tracing::info!(
                        found_bytes,
                        now_bytes,
                        moved_bytes,
                        ?took,
                        "compacted the heap"
                    );
                }
                Err(error) => {
                    tracing::debug!(%error, "a compaction was cut short");
                    pause = RETRY_PERIOD;
                }
            }
        }
    }

    fn rest(&self, time: Duration) -> stm::Result<()> {
        match self.stopped.recv_timeout(time) {
            Err(RecvTimeoutError::Timeout) => Ok(()),
            _ => Err(stm::Error::Cancelled),
        }
    }

    /// Gives how many bytes it moved.
    fn pass(&self) -> stm::Result<usize> {
        if !self.store.is_writable() {
            return Err(stm::Error::Unwritable);
        }
        let mut census = Census::default();
        self.scan(|items| {
            items.iter().for_each(|(_, value)| census.add(value));
            Ok(())
        })?;

        let (mut moved_bytes, mut round) = (0, self.new_round());
        self.scan(|items| {
            let sizes = items.into_iter().map(|(key, value)| (key, census.stranded_bytes(&value)));
            let stranded: Vec<_> = sizes.filter(|(_, bytes)| *bytes > 0).collect();
            let mut rest = &stranded[..];
            while !rest.is_empty() {
                let (keys, bytes) = self.move_first(rest)?;
                rest = &rest[keys..];
                (round.keys, round.bytes) = (round.keys + keys as u64, round.bytes + bytes);
                moved_bytes += bytes;
                if round.bytes >= self.gauge.limit_bytes / 32 {
                    round = self.await_collection(&round)?;
                }
            }
            Ok(())
        })?;
        self.await_collection(&round).map(|_| moved_bytes)
    }

    /// Passes the users' keys to `take`, some at a time, with no snapshot open meanwhile.
    fn scan(&self, mut take: impl FnMut(Vec<(Key, Packed)>) -> stm::Result<()>) -> stm::Result<()> {
        let mut rest = Some(user_keys());
        while let Some(range) = rest {
            self.rest(Duration::ZERO)?;
            let mut snapshot = self.store.begin(&Options::new().read_only(true));
            let mut cursor = snapshot.scan(range.clone());
            let next = std::iter::from_fn(|| cursor.next(&mut snapshot).transpose());
            let mut items = next.take(SCAN_KEYS + 1).collect::<stm::Result<Vec<_>>>()?;
            drop(snapshot);
            rest = items.split_off(items.len().min(SCAN_KEYS)).pop().map(|it| range.start(&*it.0));
            take(items)?;
        }
        Ok(())
    }

    /// Moves one commit's worth of `stranded`, and gives how many keys and bytes that was.
    fn move_first(&self, stranded: &[(Key, usize)]) -> stm::Result<(usize, usize)> {
        self.store.transact(|txn| {
            let (mut keys, mut bytes) = (0, 0);
            for (key, _) in stranded.iter().take(COMMIT_KEYS) {
                if let Some(value) = txn.get(&**key)? {
                    txn.put(&**key, heap::relocated(&value))?;
                    bytes += value.heap_bytes();
                }
                keys += 1;
                if bytes >= COMMIT_BYTES {
                    break;
                }
            }
            txn.delete(COMPACTION_MARKER)?;
            Ok((keys, bytes))
        })
    }

    fn new_round(&self) -> Round {
        Round { old_versions: self.store.metrics().old_versions, keys: 0, bytes: 0 }
    }

    /// An export or an open transaction keeps the old values, and more copies would then only fill
    /// the memory.
    fn await_collection(&self, round: &Round) -> stm::Result<Round> {
        self.store.collect();
        while self.store.metrics().old_versions > round.old_versions + round.keys / 2 {
            self.rest(COLLECTOR_PERIOD)?;
        }
        Ok(self.new_round())
    }
}

/// The moves since the old values were last seen to be freed.
struct Round {
    /// How many the store had when the round began.
    old_versions: u64,
    keys: u64,
    bytes: usize,
}
