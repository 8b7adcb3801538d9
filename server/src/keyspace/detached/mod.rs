//! Futures that outlive their transaction.
//!
//! The truth about one is its record in the reserved key space. The transaction that detaches
//! writes it, so it exists only if that commits. A join reads it and replaces it with the result,
//! so of two racing joiners only one can commit the future's writes.
//!
//! The rest is for speed. After the commit a worker makes a *run ahead*: it does what a join would
//! do, and keeps the reads and writes instead of committing them. A joiner adopts those if the
//! reads still hold, and otherwise runs the function itself.

mod handles;
mod record;

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tinedb_proto::{Limits, Text, Value};
use tinedb_stm::{self as stm, Options, Prepared, Store};

use crate::keyspace::modules::Modules;
use crate::keyspace::system::{Space, name_of, now_ms};
use crate::scheduler::Scheduler;
pub(crate) use handles::Handles;
use record::{Record, State};

const HANDLE_DIGITS: usize = 32;

pub(crate) struct Detached {
    store: Store<Value>,
    modules: Arc<Modules>,
    scheduler: Arc<Scheduler>,
    limits: Limits,
    secret: [u8; 32],
    /// An entry for each committed record, until it is swept.
    runs: Mutex<HashMap<Text, Run>>,
}

/// How far the run ahead has come.
#[derive(Clone)]
enum Run {
    /// It has not started, it failed, or the future has been joined.
    None,
    InProgress,
    Ready(Arc<RunAhead>),
}

struct RunAhead {
    prepared: Prepared<Value, Value>,
    /// The handles that it detached or joined in turn.
    touched: Vec<Text>,
}

impl Detached {
    pub(crate) fn new(
        store: Store<Value>,
        modules: Arc<Modules>,
        scheduler: Arc<Scheduler>,
        limits: Limits,
        secret: [u8; 32],
    ) -> Self {
        Self { store, modules, scheduler, limits, secret, runs: Mutex::default() }
    }

    /// How many keys of the store are detached futures.
    pub(crate) fn stored(&self) -> i64 {
        self.runs.lock().len() as i64
    }

    /// Brings the runs in step with the records. No transaction may be writing.
    pub(crate) fn recount(self: &Arc<Self>) {
        self.runs.lock().retain(|handle, _| self.state(handle).is_some());
        Space::Detached.keys(&self.store).for_each(|key| self.settle(name_of(&key).into()));
    }

    pub(crate) fn sweep(&self) -> stm::Result<()> {
        Space::Detached.sweep(&self.store, |handle| {
            let _dropped_after_unlocking = self.runs.lock().remove(handle);
        })
    }

    /// A replay gives the same time and seed, and so gets the same handle.
    fn handle(&self, now_ms: u64, seed: u64) -> String {
        let origin = [now_ms.to_le_bytes(), seed.to_le_bytes()];
        blake3::keyed_hash(&self.secret, origin.as_flattened()).to_hex()[..HANDLE_DIGITS].to_owned()
    }

    fn run(&self, handle: &str) -> Run {
        self.runs.lock().get(handle).cloned().unwrap_or(Run::None)
    }

    /// The committed state, whether or not it has expired. Reading it under the lock on `runs`
    /// keeps that map in step with the sweep and with joiners.
    fn state(&self, handle: &str) -> Option<State> {
        Some(Record::read(&self.store.get_ordered(Space::Detached.key(handle))?, 0)?.state)
    }

    /// Starts the run ahead of a future that has just come to exist, or drops that of one that has
    /// just been joined.
    fn settle(self: &Arc<Self>, handle: Text) {
        let mut runs = self.runs.lock();
        match self.state(&handle) {
            Some(State::Pending(call)) if !runs.contains_key(&handle) => {
                runs.insert(handle.clone(), Run::None);
                drop(runs);
                let detached = Arc::clone(self);
                self.scheduler.run_if_room(
                    format!("{}.{} (detached)", call.module, call.function),
                    move |options| detached.run_ahead(&handle, options),
                );
            }
            Some(State::Joined(_)) => _ = runs.insert(handle, Run::None),
            _ => {}
        }
    }

    fn run_ahead(self: &Arc<Self>, handle: &Text, options: Options) {
        if !self.advance(handle, Run::InProgress) {
            return;
        }
        let options = options.max_futures(self.limits.futures).max_depth(self.limits.future_depth);
        let handles = Handles::for_run_ahead(Arc::clone(self), now_ms());
        // A failure is not kept: the joiner meets it again, if it still applies then.
        let run = match self.store.prepare(&options, |txn| handles.take_effect(txn, handle)) {
            Ok(prepared) => {
                Run::Ready(Arc::new(RunAhead { prepared, touched: handles.take_touched() }))
            }
            Err(_) => Run::None,
        };
        self.advance(handle, run);
    }

    /// False if the future no longer needs a run ahead.
    fn advance(&self, handle: &Text, run: Run) -> bool {
        let mut runs = self.runs.lock();
        let is_pending = matches!(self.state(handle), Some(State::Pending(_)));
        if is_pending {
            runs.insert(handle.clone(), run);
        }
        is_pending
    }
}
