//! Decides when a checkpoint is due, and writes it from a snapshot while commits go on.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tinedb_log::{Checkpoint, Log};
use tinedb_packed::Packed;
use tinedb_stm::{Control, OpenTxn, Options, Range, Store};

use super::status::Status;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// How soon the log's thread notices the end of a checkpoint, or a retry, when nothing commits.
const ATTENTION: Duration = Duration::from_millis(50);
const NOTHING_DUE: Duration = Duration::from_secs(3600);
/// While others commit, the thread rests after each turn for as long as the turn took.
const KEYS_PER_TURN: usize = 4096;
/// A turn that waited for the disk took no core from anyone.
const LONGEST_REST: Duration = Duration::from_millis(5);

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Checkpoints {
    store: Store<Packed>,
    status: Arc<Status>,
    least_log_bytes: u64,
    /// The size of the checkpoint in force, and the log's total when it began.
    checkpoint_bytes: u64,
    covered_bytes: u64,
    running: Option<Running>,
    /// After a failure: when to try again, and how long that wait is.
    retry: Option<(Instant, Duration)>,
}

struct Running {
    thread: JoinHandle<Result<u64, Failure>>,
    control: Control,
    covered_bytes: u64,
}

impl Checkpoints {
    pub(super) fn new(
        store: &Store<Packed>,
        status: &Arc<Status>,
        log: &Log,
        least_log_bytes: usize,
    ) -> Self {
        status.log_bytes.store(log.total_bytes(), SeqCst);
        Self {
            store: store.clone(),
            status: Arc::clone(status),
            least_log_bytes: least_log_bytes as u64,
            checkpoint_bytes: log.recovered_checkpoint_bytes(),
            covered_bytes: 0,
            running: None,
            retry: None,
        }
    }

    /// How long [`Checkpoints::tend`] can wait if nothing commits.
    pub(super) fn idle_time(&self) -> Duration {
        if self.running.is_some() || self.retry.is_some() { ATTENTION } else { NOTHING_DUE }
    }

    /// To be called when the store's visible state is that of the log.
    pub(super) fn tend(&mut self, log: &mut Log) {
        if let Some(ended) = self.running.take_if(|running| running.thread.is_finished()) {
            match ended.thread.join().unwrap_or_else(|_| Err("its thread panicked".into())) {
                Ok(bytes) => self.succeeded(bytes, ended.covered_bytes),
                Err(failure) => self.failed(&failure),
            }
        }
        // Waiting for as much log as checkpoint keeps the cost of a commit constant as data grows.
        let log_bytes = log.total_bytes() - self.covered_bytes;
        if self.running.is_none()
            && log_bytes >= self.least_log_bytes.max(self.checkpoint_bytes)
            && self.retry.is_none_or(|(at, _)| Instant::now() >= at)
        {
            self.running = self.start(log).inspect_err(|failure| self.failed(failure)).ok();
        }
        self.status.log_bytes.store(log_bytes, SeqCst);
        self.status.is_checkpointing.store(self.running.is_some(), SeqCst);
    }

    fn start(&self, log: &mut Log) -> Result<Running, Failure> {
        let checkpoint = log.begin_checkpoint()?;
        let (store, control) = (self.store.clone(), Control::new());
        let snapshot = store.begin(&Options::new().read_only(true).control(control.clone()));
        let thread = std::thread::Builder::new().name("tinedb-checkpoint".into());
        let thread = thread.spawn(move || write(&store, snapshot, checkpoint))?;
        Ok(Running { thread, control, covered_bytes: log.total_bytes() })
    }

    fn succeeded(&mut self, checkpoint_bytes: u64, covered_bytes: u64) {
        (self.checkpoint_bytes, self.covered_bytes) = (checkpoint_bytes, covered_bytes);
        self.retry = None;
        self.status.checkpoints.fetch_add(1, SeqCst);
        tracing::debug!(bytes = checkpoint_bytes, "wrote a checkpoint");
    }

    fn failed(&mut self, failure: &Failure) {
        let wait = self.retry.map_or(FIRST_RETRY, |(_, wait)| LONGEST_RETRY.min(2 * wait));
        self.retry = Some((Instant::now() + wait, wait));
        self.status.count_failure();
        tracing::error!(%failure, "a checkpoint failed and the last one stands; next try in {wait:?}");
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        if let Some(Running { thread, control, .. }) = self.running.take() {
            control.cancel();
            _ = thread.join();
        }
    }
}

fn write(
    store: &Store<Packed>,
    mut snapshot: OpenTxn<Packed>,
    mut checkpoint: Checkpoint,
) -> Result<u64, Failure> {
    let mut cursor = snapshot.scan(Range::all());
    loop {
        let (started, version) = (Instant::now(), store.version());
        for _ in 0..KEYS_PER_TURN {
            let Some((key, value)) = cursor.next_ref(&mut snapshot)? else {
                drop(snapshot);
                return Ok(checkpoint.finish()?);
            };
            checkpoint.put_packed(key, value)?;
        }
        if store.version() != version {
            std::thread::sleep(started.elapsed().min(LONGEST_REST));
        }
    }
}
