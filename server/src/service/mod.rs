//! Answers a request, whichever transport brought it.

mod bulk;
mod durable;
mod one_shot;
mod open;
mod open_table;
mod sweeper;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_proto::{Action, Error, Limits, Options, Ordering, Reply, Request, Result, Value};
use tinedb_script::{Context, Runtime};
use tinedb_stm::{self as stm, Control, Store};

use crate::Config;
use crate::access::Caller;
use crate::detached::{Detached, Handles};
use crate::idempotency::Idempotency;
use crate::memory::Memory;
use crate::metrics::{Metrics, Readings, Stopwatch};
use crate::modules::Modules;
use crate::operations::Environment;
use crate::scheduler::{Answer, SMALL_BYTES, Scheduler, Thread};
use crate::storage::Storage;
use crate::tuning::Tuning;
use open_table::OpenTable;

/// How many idempotency records there may be while memory is far over its limit.
const RECORDS_PAST_CEILING: i64 = 10_000;

/// All the state of a server.
pub(crate) struct Service {
    pub(crate) store: Store<Value>,
    pub(crate) limits: Limits,
    pub(crate) scheduler: Arc<Scheduler>,
    pub(crate) metrics: Metrics,
    pub(crate) memory: Arc<Memory>,
    pub(crate) client_timeout: Duration,
    bulk_timeout: Duration,
    modules: Arc<Modules>,
    detached: Arc<Detached>,
    idempotency: Arc<Idempotency>,
    storage: Option<Arc<Storage>>,
    open: OpenTable,
    tuning: Tuning,
}

impl Service {
    pub(crate) fn new(config: &Config) -> io::Result<Arc<Self>> {
        let memory = Arc::new(Memory::new(config));
        let gauge = memory.gauge;
        let engine = stm::Config::new().workers(config.workers).backdating(config.backdate_commits);
        let store = Store::with_config(engine.room(move || gauge.has_room()));
        let limits = &config.limits;
        let mut script = tinedb_script::Config::default();
        script.enable_sleep = config.enable_sleep;
        script.limits = limits.clone();
        script.heap = memory.for_procedures(config.workers);

        let modules = Arc::new(Modules::new(Runtime::new(script)));
        let tuning = Tuning::start(store.clone())?;
        let scheduler = Arc::new(Scheduler::new(store.clone(), Arc::clone(&tuning.gate), config));
        let detached = Arc::new(Detached::new(
            store.clone(),
            Arc::clone(&modules),
            Arc::clone(&scheduler),
            limits.clone(),
            secret()?,
        ));
        let idempotency = Arc::new(Idempotency::new(store.clone(), limits.idempotency_time));
        let recount = {
            let store = store.clone();
            let records = (Arc::clone(&modules), Arc::clone(&detached), Arc::clone(&idempotency));
            move || {
                let (modules, detached, idempotency) = &records;
                modules.recount(&store);
                detached.recount();
                idempotency.recount();
            }
        };
        let storage = match &config.data_dir {
            Some(folder) => Some(Arc::new(Storage::open(&store, folder, config, recount)?)),
            None => {
                tracing::warn!("data is kept in memory only; give --data-dir to keep it on disk");
                None
            }
        };
        Ok(Arc::new(Self {
            limits: limits.clone(),
            scheduler,
            metrics: Metrics::new().map_err(io::Error::other)?,
            memory,
            client_timeout: config.client_timeout,
            bulk_timeout: config.bulk_timeout,
            modules,
            detached,
            idempotency,
            storage,
            open: OpenTable::new(config, secret()?),
            tuning,
            store,
        }))
    }

    /// Starts on `request`. This takes time in proportion to its size, so a large one is to be
    /// submitted from the thread that decoded it.
    pub(crate) fn submit(self: &Arc<Self>, request: Request, caller: Caller) -> Answer {
        self.submit_in_row(request, caller, &mut self.metrics.stopwatch())
    }

    /// As `submit`, for one of many.
    pub(crate) fn submit_in_row(
        self: &Arc<Self>,
        request: Request,
        caller: Caller,
        stopwatch: &mut Stopwatch,
    ) -> Answer {
        #[cfg(test)]
        crate::panics::tests::on_request(&request.action);
        let timer = stopwatch.start(&request.action);
        match self.dispatch(request, caller, timer.started) {
            Answer::Now(reply) => {
                stopwatch.stop(timer);
                Answer::Now(reply)
            }
            Answer::Later(reply) => {
                stopwatch.look();
                let service = Arc::clone(self);
                Answer::later(async move {
                    let reply = reply.await;
                    service.metrics.observe(timer);
                    reply
                })
            }
        }
    }

    fn dispatch(
        self: &Arc<Self>,
        mut request: Request,
        caller: Caller,
        started: Instant,
    ) -> Answer {
        if let Err(error) = caller.confine(&mut request).and_then(|()| self.check(&request, caller))
        {
            if let Some(id) = open_id(&request.action) {
                self.abandon(id, caller);
            }
            return Answer::Now(Err(error));
        }
        let Request { action, idempotency_key, .. } = request;
        match action {
            Action::Get { key } => Answer::Now(Ok(Reply::Value(self.store.get(key.as_bytes())))),
            Action::Begin(options) => Answer::Now(self.begin(&options, caller, started)),
            Action::BeginBulk { read_only } => {
                Answer::Now(self.begin_bulk(read_only, caller, started))
            }
            Action::ReadModules { id, start } => {
                Answer::later(Arc::clone(self).read_modules(id, start))
            }
            Action::WriteModule { id, name, source } => {
                Answer::later(Arc::clone(self).write_module(id, name, source))
            }
            Action::Ops { id, ops } => Answer::later(Arc::clone(self).run_ops(id, ops)),
            Action::ScanOpen { id, scan } => Answer::later(Arc::clone(self).scan_open(id, scan)),
            Action::Commit { id } => self.commit(id, idempotency_key),
            Action::Rollback { id } => Answer::later(Arc::clone(self).rollback(id)),
            Action::GetTuning => Arc::clone(self).tune(None),
            Action::SetTuning(change) => Arc::clone(self).tune(Some(change)),
            action => match &self.storage {
                None => {
                    one_shot::start(self, action, idempotency_key, caller, started, Control::new())
                }
                Some(storage) => {
                    let service = Arc::clone(self);
                    durable::hold(storage, move |control| {
                        let (action, key) = (action.clone(), idempotency_key.clone());
                        one_shot::start(&service, action, key, caller, started, control)
                    })
                }
            },
        }
    }

    fn tune(self: Arc<Self>, change: Option<tinedb_proto::TuningSetting>) -> Answer {
        Answer::later(async move { self.tuning.answer(change).await })
    }

    fn check(&self, request: &Request, caller: Caller) -> Result<()> {
        if !caller.may_write()
            && let Some(id) = open_id(&request.action)
        {
            self.open.check_owner(id, caller)?;
        }
        // A delete is allowed at any level of memory, but its record must not grow without end.
        if request.idempotency_key.is_some()
            && self.memory.gauge.is_past_ceiling()
            && self.idempotency.stored() > RECORDS_PAST_CEILING
        {
            return Err(tinedb_script::to_proto_error(&stm::Error::OutOfMemory));
        }
        if request.idempotency_key.is_some() && matches!(request.action, Action::Ops { .. }) {
            return Err(Error::bad_request(
                "the operations of an open transaction cannot be resent safely, so they take no \
                 idempotency key; send it with the commit",
            ));
        }
        self.limits.check_request(request)
    }

    /// The engine's options for a transaction that began at `started`, and its deadline.
    fn engine_options(&self, options: &Options, started: Instant) -> (stm::Options, Instant) {
        let asked = options.timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        let deadline = started + asked.min(self.limits.txn_time);
        let ordering = match options.ordering {
            Ordering::Weak => stm::Ordering::Weak,
            _ => stm::Ordering::Strong,
        };
        let options = stm::Options::new()
            .ordering(ordering)
            .read_only(options.read_only)
            .max_futures(self.limits.futures)
            .max_depth(self.limits.future_depth)
            .deadline(deadline);
        (options, deadline)
    }

    /// What the operations of a transaction run in.
    fn environment(
        &self,
        now_ms: u64,
        seed: u64,
        caller: Caller,
        thread: Thread,
    ) -> (Environment, Context) {
        let handles = Arc::new(Handles::new(Arc::clone(&self.detached), now_ms, thread));
        let context =
            Context::new(now_ms, seed, Arc::clone(&handles) as _).may_write(caller.may_write());
        let gauge = self.memory.gauge;
        (Environment { handles, caller, gauge, thread, request: 0 }, context)
    }

    pub(crate) fn readings(&self) -> Readings {
        let store = self.store.metrics();
        let (modules, detached_futures, idempotency_records) =
            (self.modules.stored(), self.detached.stored(), self.idempotency.stored());
        let long_txns = self.scheduler.registry.list();
        let running_txns = long_txns.iter().filter(|txn| txn.is_running()).count();
        Readings {
            user_keys: store
                .keys
                .saturating_sub_signed(modules + detached_futures + idempotency_records),
            store,
            modules,
            detached_futures,
            idempotency_records,
            memory: self.memory.gauge,
            open_txns: self.open.len(),
            running_txns,
            storage: self.storage.as_ref().map(|storage| storage.readings()).unwrap_or_default(),
            queued_txns: long_txns.len() - running_txns,
        }
    }

    /// Rolls back the open transactions, cancels the long ones, and lets go of the data folder.
    pub(crate) fn close(&self) {
        self.open.end_all();
        self.scheduler.registry.list().iter().for_each(|txn| txn.cancel());
        self.storage.iter().for_each(|storage| storage.close());
    }
}

/// The open transaction that `action` is a part of.
fn open_id(action: &Action) -> Option<&str> {
    match action {
        Action::Ops { id, .. }
        | Action::ScanOpen { id, .. }
        | Action::ReadModules { id, .. }
        | Action::WriteModule { id, .. }
        | Action::Commit { id }
        | Action::Rollback { id } => Some(id),
        _ => None,
    }
}

/// Whether `reply` is quick enough to encode on an I/O thread. Finding out is quick too.
pub(crate) fn is_small(reply: &Result<Reply>) -> bool {
    fn fit<'v>(mut values: impl Iterator<Item = (usize, &'v Value)>) -> bool {
        let room = values.try_fold(SMALL_BYTES, |room, (extra_bytes, value)| {
            room.checked_sub(extra_bytes + value.json_bytes(room)?)
        });
        room.is_some()
    }
    match reply {
        Ok(Reply::Value(value)) => fit(value.iter().map(|value| (0, value))),
        Ok(Reply::Page(page)) => fit(page.items.iter().map(|item| (item.key.len(), &item.value))),
        Ok(Reply::Txn(txn)) => fit(txn.results.iter().map(|result| (1, result))),
        Ok(Reply::Results(results)) => fit(results.iter().map(|result| (1, result))),
        Ok(_) => true,
        Err(error) => fit(error.value.iter().map(|value| (0, value))),
    }
}

fn secret() -> io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(secret)
}
