//! The events of one watch: what its range holds, `ready`, and then its commits.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tinedb_packed::Packed;
use tinedb_proto::{Change, Changes, Event, Position, Result, Scan, Text, Watch};
use tinedb_script::{to_proto_error, user_range};
use tinedb_stm::{OpenTxn, Options, Range};
use tokio::task::coop::cooperative;

use super::history::Reader;
use super::kept::Kept;
use super::{Begun, Cursor};
use crate::keyspace::operations;
use crate::scheduler::Thread;
use crate::service::Service;
use crate::service::streams::Events;
use crate::storage::Kind;

/// Clients are promised an event every five seconds.
const PROGRESS_PERIOD: Duration = Duration::from_secs(4);
/// An event ends with the item or change that brings it to this size.
const EVENT_BYTES: usize = 256 << 10;
const CHANGE_BYTES: usize = r#"{"key":"","value":null},"#.len();

pub(super) struct Watcher {
    service: Arc<Service>,
    reader: Reader,
    /// The client has everything up to here.
    cursor: Cursor,
    stage: Stage,
}

enum Stage {
    /// The history begins at the version `since`. With `initial`, the client wants that scan.
    Starting {
        since: u64,
        initial: Option<Scan>,
    },
    /// The snapshot at the cursor, and what is left to send of it.
    Items(Box<OpenTxn<Packed>>, Scan),
    Ready,
    /// A commit that took more than one event, and the keys that are left to send of it.
    Within(Kept, Range),
    Following,
}

impl Watcher {
    pub(super) fn start(
        service: &Arc<Service>,
        begun: &Begun,
        watch: &Watch,
        cursor: Option<Cursor>,
    ) -> Result<Self> {
        let scan = scan_of(watch);
        let [prefix, start, end] = [&scan.prefix, &scan.start, &scan.end].map(Option::as_deref);
        let (range, after) = (user_range(prefix, start, end, false), cursor.map(|it| it.version));
        let reader = service.watches.history.reader(watch.key.clone(), range, after)?;
        let (since, initial) = (begun.following.since(), watch.initial.then_some(scan));
        Ok(Self {
            service: Arc::clone(service),
            reader,
            cursor: cursor.unwrap_or(Cursor { history: begun.id, version: since }),
            stage: if cursor.is_some() { Stage::Ready } else { Stage::Starting { since, initial } },
        })
    }

    pub(super) fn into_events(self) -> Events {
        let step = |watcher: Option<Self>| async {
            let mut watcher = watcher?;
            let event = watcher.next().await;
            let goes_on = event.is_ok();
            Some((event, goes_on.then_some(watcher)))
        };
        stream::unfold(Some(self), step).boxed()
    }

    async fn next(&mut self) -> Result<Event> {
        loop {
            let event = match std::mem::replace(&mut self.stage, Stage::Following) {
                Stage::Starting { since, initial } => {
                    self.take_snapshot(since, initial).await?;
                    None
                }
                Stage::Items(snapshot, rest) => self.items(snapshot, rest).await?,
                Stage::Ready => Some(Event::Ready(self.position())),
                Stage::Within(commit, rest) => Some(self.changes(commit, rest).await),
                Stage::Following => Some(self.follow().await?),
            };
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    /// The reader exists already, so it gets every commit that this snapshot lacks.
    async fn take_snapshot(&mut self, since: u64, initial: Option<Scan>) -> Result<()> {
        let Service { store, clock, bulk_timeout, .. } = &*self.service;
        self.service.await_visible(since).await?;
        if initial.is_some() {
            self.service.await_sweep(clock.now_ms()).await?;
        }
        let options = Options::new().read_only(true).deadline(Instant::now() + *bulk_timeout);
        let snapshot = store.begin(&options);
        self.cursor.version = snapshot.version();
        self.stage = initial.map_or(Stage::Ready, |scan| Stage::Items(Box::new(snapshot), scan));
        Ok(())
    }

    async fn items(
        &mut self,
        mut snapshot: Box<OpenTxn<Packed>>,
        rest: Scan,
    ) -> Result<Option<Event>> {
        let service = Arc::clone(&self.service);
        let read = move || {
            let (limits, gauge) = (&service.limits, service.memory.gauge);
            let page = operations::page(
                &mut snapshot,
                &rest,
                EVENT_BYTES,
                limits,
                gauge,
                Thread::MayBlock,
            );
            page.map(|page| (page, snapshot, rest)).map_err(|error| to_proto_error(&error))
        };
        let (page, snapshot, rest) = self.service.run_codec(read).await?;
        self.stage = page.next.map_or(Stage::Ready, |key| Stage::Items(snapshot, rest.start(key)));
        Ok(Some(Event::Items(page.items.into_iter().map(Into::into).collect())))
    }

    async fn follow(&mut self) -> Result<Event> {
        let due = tokio::time::Instant::now() + PROGRESS_PERIOD;
        loop {
            let next = cooperative(poll_fn(|context| self.reader.poll_next(context)));
            let Ok(commit) = tokio::time::timeout_at(due, next).await else {
                self.cursor.version = self.cursor.version.max(self.reader.progress().unwrap_or(0));
                return Ok(Event::Progress(self.position()));
            };
            let commit = commit?;
            if commit.version > self.cursor.version {
                return Ok(self.changes(commit, self.reader.range.clone()).await);
            }
        }
    }

    /// The event of the first changes that `commit` made in `range`.
    async fn changes(&mut self, commit: Kept, range: Range) -> Event {
        let (version, is_large) = (commit.version, commit.is_large());
        let read = move || {
            let (changes, rest) = first_changes(&commit, &range);
            (changes, rest.map(|rest| Stage::Within(commit, rest)))
        };
        let (changes, within) = if is_large { self.service.run_codec(read).await } else { read() };
        let Some(within) = within else {
            self.cursor.version = version;
            return Event::Commit(Changes::new(version, changes, Some(self.cursor.text())));
        };
        self.stage = within;
        Event::Commit(Changes::new(version, changes, None))
    }

    fn position(&self) -> Position {
        Position::new(self.service.lasting(self.cursor.version), self.cursor.text())
    }
}

fn scan_of(watch: &Watch) -> Scan {
    let mut scan = Scan::all();
    (scan.prefix, scan.start, scan.end) = match &watch.key {
        Some(key) => (None, Some(key.clone()), Some(format!("{key}\0").into())),
        None => (watch.prefix.clone(), watch.start.clone(), watch.end.clone()),
    };
    scan
}

/// As many changes as make an event, and the part of `range` that holds the others, if any.
fn first_changes(commit: &Kept, range: &Range) -> (Vec<Change>, Option<Range>) {
    let (mut changes, mut bytes) = (Vec::new(), 0);
    for (key, value) in commit.writes_in(range) {
        if bytes >= EVENT_BYTES {
            return (changes, Some(range.clone().start(key)));
        }
        let key = Text::from(str::from_utf8(key).expect("a user's range holds only users' keys"));
        let value = value.map(Packed::to_value);
        let value_bytes = value.as_ref().map_or(Some(0), |value| value.json_bytes(EVENT_BYTES));
        bytes += CHANGE_BYTES + key.len() + value_bytes.unwrap_or(EVENT_BYTES);
        let expired = commit.kind == Kind::Expiry && value.is_none();
        changes.push(Change::new(key, value, expired));
    }
    (changes, None)
}
