//! The replica's state, and what each command does to it.

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use openraft::{EntryPayload, StoredMembership};
use tinedb_stm::{Journal, Key, Store, Value};
use tokio::sync::mpsc::UnboundedSender;

use super::checkpoints::{self, Checkpoints};
use super::writes::{self, Codec, Item};
use super::{Command, Observer, Progress, Replica};
use crate::storage::{Head, Stored};
use crate::types::{Blob, Entry, PIECE_BYTES, Piece, Step, weight};

/// An epoch starts at a multiple of this, at least `EPOCH_GAP` above the last version that was
/// applied. Every node must use the same two numbers.
const EPOCH_STEP: u64 = 100_000_000;
const EPOCH_GAP: u64 = 50_000_000;
/// A leader with this many commits pending gives up its epoch, long before they could fill the gap.
const MOST_PENDING: u64 = 1_000_000;
const TICK: Duration = Duration::from_millis(50);
/// A group costs every node a sync and several changes of thread, whatever its size. So once one is
/// applied, the next gathers for this long for each commit that it had, within these bounds.
const GATHERING_PER_COMMIT: Duration = Duration::from_micros(10);
const SHORTEST_GATHERING: Duration = Duration::from_micros(100);
const LONGEST_GATHERING: Duration = Duration::from_millis(2);

/// The first version of the epoch that begins after `version`.
pub(crate) fn next_epoch(version: u64) -> u64 {
    (version + EPOCH_GAP).next_multiple_of(EPOCH_STEP)
}

fn gathering_after(commits: u64) -> Duration {
    let time = GATHERING_PER_COMMIT.saturating_mul(commits.try_into().unwrap_or(u32::MAX));
    if time < SHORTEST_GATHERING { Duration::ZERO } else { time.min(LONGEST_GATHERING) }
}

pub(crate) struct State<V: Value> {
    store: Store<V>,
    journal: Journal<V>,
    codec: Codec<V>,
    progress: Arc<Progress>,
    checkpoints: Checkpoints,
    head: Head,
    group: Group<V>,
    lead: Option<Lead>,
    /// When the next group may be sent.
    gathered_at: Instant,
}

/// The pieces of the next group that have been applied so far.
struct Group<V> {
    pieces: u64,
    items: Vec<Item<V>>,
    stream: Vec<u8>,
}

impl<V> Default for Group<V> {
    fn default() -> Self {
        Self { pieces: 0, items: Vec::new(), stream: Vec::new() }
    }
}

struct Lead {
    nonce: u64,
    pieces: UnboundedSender<Piece>,
    /// The last version that was sent to `pieces`. `None` until the epoch has begun.
    sent: Option<u64>,
}

impl<V: Value> State<V> {
    /// `store` holds the state of `head`, and no transaction has run on it.
    pub fn new(
        store: &Store<V>,
        codec: Codec<V>,
        head: Head,
        progress: Arc<Progress>,
        checkpoints: Checkpoints,
    ) -> Self {
        let mut journal = store.attach_journal(head.version);
        journal.refuse();
        progress.applied_entries.store(head.entries(), SeqCst);
        let (store, group) = (store.clone(), Group::default());
        Self {
            store,
            journal,
            codec,
            progress,
            checkpoints,
            head,
            group,
            lead: None,
            gathered_at: Instant::now(),
        }
    }

    pub fn start(self, observer: Arc<dyn Observer>) -> io::Result<(Replica, JoinHandle<()>)> {
        let (commands, queue) = mpsc::channel();
        let replica = Replica { commands, interrupt: Arc::new(self.journal.interrupter()) };
        let thread = std::thread::Builder::new().name("tinedb-replica".into());
        Ok((replica, thread.spawn(move || self.run(&queue, &*observer))?))
    }

    fn run(mut self, queue: &mpsc::Receiver<Command>, observer: &dyn Observer) {
        loop {
            // One group is under way at a time. Whatever commits meanwhile forms the next.
            let may_send = self.lead.as_ref().is_some_and(|it| it.sent == Some(self.head.version));
            let gathering = || self.gathered_at.saturating_duration_since(Instant::now());
            match queue.recv_timeout(if may_send { gathering() } else { TICK }) {
                Ok(Command::Stop) | Err(mpsc::RecvTimeoutError::Disconnected) => {
                    return self.step_down();
                }
                Ok(command) => self.obey(command, observer),
                Err(mpsc::RecvTimeoutError::Timeout) if may_send => self.send_group(),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
            }
            if self.owns_epoch() && self.store.version() - self.head.version > MOST_PENDING {
                self.stop_sending();
            }
            if self.group.pieces == 0 {
                self.checkpoints.tend(&self.store, self.codec, &self.head);
            }
        }
    }

    fn obey(&mut self, command: Command, observer: &dyn Observer) {
        let (outcome, done) = match command {
            Command::Describe(done) => return drop(done.send(Ok(self.head.meta.clone()))),
            Command::StepDown | Command::Stop => return self.step_down(),
            Command::Lead { nonce, pieces } => {
                self.step_down();
                self.lead = Some(Lead { nonce, pieces, sent: None });
                return;
            }
            Command::Checkpoint(done) => {
                (self.checkpoints.force(&self.store, self.codec, &self.head), done)
            }
            Command::Apply(entries, done) => {
                (entries.into_iter().try_for_each(|entry| self.apply(entry)), done)
            }
            Command::Install(mut stored, done) => (self.install(&mut stored, observer), done),
        };
        observer.accepted();
        if outcome.is_ok() {
            self.progress.applied_entries.store(self.head.entries(), SeqCst);
            self.progress.is_stalled.store(false, SeqCst);
        }
        _ = done.send(outcome);
        self.progress.changed.notify_waiters();
    }

    fn owns_epoch(&self) -> bool {
        self.progress.own_epoch.load(SeqCst) != 0
    }

    fn step_down(&mut self) {
        self.lead = None;
        self.journal.refuse();
    }

    /// Gives up the current epoch, but not one that has yet to begin.
    fn stop_sending(&mut self) {
        if self.lead.as_ref().is_some_and(|lead| lead.sent.is_some()) {
            self.step_down();
        }
    }

    fn send_group(&mut self) {
        let commits = self.journal.take(TICK);
        let (Some(last), Some(lead)) = (commits.last(), &mut self.lead) else { return };
        self.progress.is_encoding.store(true, SeqCst);
        let (follows, reaches, mut number) = (self.head.version, last.version(), 0);
        let mut send = |bytes: &[u8], is_last| {
            let bytes = Blob(bytes.into());
            _ = lead.pieces.send(Piece { follows, reaches, number, is_last, bytes });
            number += 1;
        };
        let mut stream = Vec::new();
        for commit in &commits {
            for (key, value) in commit.writes() {
                self.codec.add_write(&mut stream, key, value);
                if stream.len() >= PIECE_BYTES {
                    let (pieces, rest) = stream.as_chunks::<PIECE_BYTES>();
                    pieces.iter().for_each(|piece| send(piece, false));
                    stream = rest.to_vec();
                }
            }
            // A commit that was refused has taken a version too, and readers may see that number.
            if commit.writes().next().is_some() || commit.version() == reaches {
                writes::add_commit(&mut stream, commit.version());
            }
        }
        send(&stream, true);
        lead.sent = Some(reaches);
        self.progress.is_encoding.store(false, SeqCst);
    }

    fn apply(&mut self, entry: Entry) -> io::Result<()> {
        self.progress.log_bytes.fetch_add(weight(&entry) as u64, SeqCst);
        self.head.meta.last_log_id = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank => {}
            EntryPayload::Membership(members) => {
                self.head.meta.last_membership = StoredMembership::new(Some(entry.log_id), members);
            }
            EntryPayload::Normal(Step::Begin { nonce }) => self.begin(nonce)?,
            EntryPayload::Normal(Step::Piece(piece)) => self.add_piece(&piece)?,
        }
        Ok(())
    }

    fn begin(&mut self, nonce: u64) -> io::Result<()> {
        let version = next_epoch(self.head.version);
        self.leave_epoch(version);
        self.replicate(version, Vec::new())?;
        self.accept(version);
        if let Some(lead) = self.lead.as_mut().filter(|lead| lead.nonce == nonce) {
            lead.sent = Some(version);
            self.progress.own_epoch.store(version, SeqCst);
            self.journal.resume();
        }
        Ok(())
    }

    /// Undoes what this node has ordered and the log does not hold.
    fn leave_epoch(&mut self, next_version: u64) {
        self.group = Group::default();
        self.stop_sending();
        if self.progress.own_epoch.swap(0, SeqCst) != 0 {
            self.journal.reject();
        }
        self.journal.start_epoch(next_version);
    }

    fn add_piece(&mut self, piece: &Piece) -> io::Result<()> {
        if piece.follows != self.head.version || piece.number != self.group.pieces {
            return Ok(());
        }
        self.group.pieces += 1;
        // The epoch's owner has ordered these commits itself.
        if !self.owns_epoch() {
            self.group.stream.extend_from_slice(&piece.bytes.0);
            self.group.items.append(&mut self.codec.take_items(&mut self.group.stream)?);
        }
        if !piece.is_last {
            return Ok(());
        }
        let mut writes = Vec::new();
        for item in std::mem::take(&mut self.group).items {
            match item {
                Item::Write(key, value) => writes.push((key, value)),
                Item::Commit(version) => self.replicate(version, std::mem::take(&mut writes))?,
            }
        }
        self.accept(piece.reaches);
        self.gathered_at = Instant::now() + gathering_after(piece.reaches - piece.follows);
        self.progress.groups.fetch_add(1, SeqCst);
        Ok(())
    }

    fn install(&mut self, stored: &mut Stored, observer: &dyn Observer) -> io::Result<()> {
        self.checkpoints.start_from(stored);
        self.group = Group::default();
        let (visible, version) = (self.head.version, stored.head.version);
        if self.owns_epoch() && version <= self.store.version() {
            self.accept(version);
        } else if version > visible {
            let writes = checkpoints::difference(&self.store, stored, self.codec)?;
            if self.owns_epoch() {
                self.progress.uncertain.lock().push(visible + 1..version);
            }
            self.leave_epoch(version);
            observer.skipping_to(version);
            self.replicate(version, writes)?;
            self.accept(version);
        }
        self.head = stored.head.clone();
        tracing::info!("installed a snapshot of version {version}");
        Ok(())
    }

    fn replicate(&mut self, version: u64, writes: Vec<(Key, Option<V>)>) -> io::Result<()> {
        if self.journal.replicate(version, writes) {
            return Ok(());
        }
        Err(io::Error::other(format!("the store had passed version {version} before the log did")))
    }

    fn accept(&mut self, version: u64) {
        self.journal.accept(version);
        self.head.version = version;
    }
}
