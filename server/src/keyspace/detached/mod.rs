//! Futures that outlive their transaction.
//!
//! The truth about one is its record under a system key. The transaction that detaches
//! writes it, so it exists only if that commits. A join reads it and replaces it with the result,
//! so of two racing joiners only one can commit the future's writes.
//!
//! The rest is for speed. When the feed brings that commit, a worker makes a *run ahead*: it does what a join would
//! do, and keeps the reads and writes instead of committing them. A joiner adopts those if the
//! reads still hold, and otherwise runs the function itself. A joiner that meets a run ahead in
//! progress suspends its transaction until that run ends, or if it cannot, runs the function too.

mod handles;
mod record;
mod sources;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::{Limits, Text, Value};
use tinedb_stm::{Options, Prepared, Store};
use tokio::sync::watch;

use crate::Clock;
use crate::keyspace::modules::Modules;
use crate::scheduler::{Scheduler, Thread};
pub(crate) use handles::{DetachedRef, Handles};
use record::{Record, State};

const HANDLE_DIGITS: usize = 32;

pub(crate) struct Detached {
    store: Store<Packed>,
    modules: Arc<Modules>,
    scheduler: Arc<Scheduler>,
    limits: Limits,
    clock: Clock,
    secret: [u8; 32],
    /// An entry for each future that nobody has joined. Only the feed adds and removes entries.
    runs: Mutex<HashMap<Text, Run>>,
    /// The runs in progress, by ticket. Nothing is ever sent: joiners wake when the sender is dropped.
    ends: Mutex<HashMap<u64, watch::Sender<()>>>,
    next_ticket: AtomicU64,
}

/// How far the run ahead has come.
#[derive(Clone)]
enum Run {
    /// It has not started, or it failed.
    None,
    InProgress {
        ticket: u64,
    },
    Ready(Arc<Prepared<Packed, Value>>),
}

impl Detached {
    pub(crate) fn new(
        store: Store<Packed>,
        modules: Arc<Modules>,
        scheduler: Arc<Scheduler>,
        limits: Limits,
        clock: Clock,
        secret: [u8; 32],
    ) -> Self {
        let (runs, ends, next_ticket) = Default::default();
        Self { store, modules, scheduler, limits, clock, secret, runs, ends, next_ticket }
    }

    /// Whether any join could meet a run ahead in progress.
    pub(crate) fn has_run_in_progress(&self) -> bool {
        !self.ends.lock().is_empty()
    }

    /// Ends when a transaction that a join has suspended with `ticket` has no more to wait for.
    pub(crate) fn end_of_run(&self, ticket: u64) -> impl Future<Output = ()> + Send + use<> {
        let end = self.ends.lock().get(&ticket).map(watch::Sender::subscribe);
        async move {
            if let Some(mut end) = end {
                _ = end.changed().await;
            }
        }
    }

    fn wake_joiners(&self, ticket: u64) {
        let _dropped_after_unlocking = self.ends.lock().remove(&ticket);
    }

    /// A replay gives the same time and seed, and so gets the same handle.
    fn handle(&self, now_ms: u64, seed: u64) -> String {
        let origin = [now_ms.to_le_bytes(), seed.to_le_bytes()];
        blake3::keyed_hash(&self.secret, origin.as_flattened()).to_hex()[..HANDLE_DIGITS].to_owned()
    }

    fn run(&self, handle: &str) -> Run {
        self.runs.lock().get(handle).cloned().unwrap_or(Run::None)
    }

    /// Starts the run ahead of a future that a commit has detached, or drops that of a future that
    /// a commit has joined or swept.
    pub(super) fn changed(self: &Arc<Self>, handle: &str, record: Option<&Packed>) {
        let state = record.and_then(|record| Record::read(record, 0)).map(|record| record.state);
        let Some(State::Pending(call)) = state else {
            let needless = self.runs.lock().remove(handle);
            if let Some(Run::InProgress { ticket }) = needless {
                self.wake_joiners(ticket);
            }
            return;
        };
        let (detached, handle) = (Arc::clone(self), Text::from(handle));
        self.runs.lock().insert(handle.clone(), Run::None);
        // A join writes, so no joiner would use the run of a node that does not lead.
        if !self.store.is_writable() {
            return;
        }
        self.scheduler
            .run_if_room(format!("{}.{} (detached)", call.module, call.function), move |options| {
                detached.run_ahead(&handle, options)
            });
    }

    fn run_ahead(self: &Arc<Self>, handle: &Text, options: Options) {
        let ticket = self.next_ticket.fetch_add(1, Ordering::Relaxed);
        self.ends.lock().insert(ticket, watch::Sender::new(()));
        if self.advance(handle, Run::InProgress { ticket }) {
            self.advance(handle, self.prepare(handle, options));
        }
        self.wake_joiners(ticket);
    }

    /// It is not suspendable. Two runs ahead that join each other would otherwise wait for ever.
    fn prepare(self: &Arc<Self>, handle: &Text, options: Options) -> Run {
        let (limits, now_ms) = (&self.limits, self.clock.now_ms());
        let options =
            options.max_futures(limits.futures).max_depth(limits.future_depth).now(now_ms);
        let handles = Handles::new(DetachedRef::new(self), now_ms, Thread::MayBlock);
        // A failure is not kept: the joiner meets it again, if it still applies then.
        let prepared = self.store.prepare(&options, |txn| handles.take_effect(txn, handle));
        prepared.map_or(Run::None, |prepared| Run::Ready(prepared.into()))
    }

    /// False if the future no longer needs a run ahead.
    fn advance(&self, handle: &Text, run: Run) -> bool {
        self.runs.lock().get_mut(handle).map(|entry| *entry = run).is_some()
    }
}
