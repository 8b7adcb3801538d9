//! Futures that outlive their transaction.
//!
//! The truth about one is its record under a system key. The transaction that detaches
//! writes it, so it exists only if that commits. A join reads it and replaces it with the result,
//! so of two racing joiners only one can commit the future's writes.
//!
//! The rest is for speed. When the feed brings that commit, a worker makes a *run ahead*: it does what a join would
//! do, and keeps the reads and writes instead of committing them. A joiner adopts those if the
//! reads still hold, and otherwise runs the function itself.

mod handles;
mod record;
mod sources;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_proto::{Limits, Text, Value};
use tinedb_stm::{Options, Prepared, Store};
use tokio::sync::watch;

use crate::Clock;
use crate::keyspace::modules::Modules;
use crate::scheduler::Scheduler;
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
}

/// How far the run ahead has come.
#[derive(Clone)]
enum Run {
    /// It has not started, or it failed.
    None,
    /// Nothing is ever sent: joiners wake when the sender is dropped.
    InProgress(watch::Sender<()>),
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
        Self { store, modules, scheduler, limits, clock, secret, runs: Mutex::default() }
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
            let _dropped_after_unlocking = self.runs.lock().remove(handle);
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
        if !self.advance(handle, Run::InProgress(watch::Sender::new(()))) {
            return;
        }
        let (limits, now_ms) = (&self.limits, self.clock.now_ms());
        let options =
            options.max_futures(limits.futures).max_depth(limits.future_depth).now(now_ms);
        let handles = Handles::for_run_ahead(DetachedRef::new(self), now_ms);
        // A failure is not kept: the joiner meets it again, if it still applies then.
        let prepared = self.store.prepare(&options, |txn| handles.take_effect(txn, handle));
        self.advance(handle, prepared.map_or(Run::None, |prepared| Run::Ready(prepared.into())));
    }

    /// False if the future no longer needs a run ahead.
    fn advance(&self, handle: &Text, run: Run) -> bool {
        self.runs.lock().get_mut(handle).map(|entry| *entry = run).is_some()
    }
}
