//! Answers a request, whichever transport brought it.
//!
//! `dispatch` checks a request and hands it to `one_shot`, `open`, `commit` or `bulk`, which say
//! what it does. `life` says where and when: every attempt, wait and change of thread is there.

mod answer;
mod attendance;
mod bulk;
mod calls;
mod cluster;
mod commit;
mod dispatch;
mod durability;
mod front;
mod life;
mod live;
mod metrics;
mod one_shot;
mod open;
mod open_table;
mod overdue;
mod seats;
mod streams;
mod sweeper;
mod together;
mod watches;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use thread_local::ThreadLocal;
use tinedb_cluster::Cluster;
use tinedb_packed::Packed;
use tinedb_proto::{Limits, Options, Ordering};
use tinedb_script::{Context, Runtime};
use tinedb_stm::{self as stm, Store};

use crate::config::access::Caller;
use crate::heap::Heap;
use crate::keyspace::derived::Derived;
use crate::keyspace::detached::{Detached, DetachedRef, Handles};
pub(crate) use crate::keyspace::etag;
use crate::keyspace::expiry::Expiry;
use crate::keyspace::idempotency::Idempotency;
use crate::keyspace::modules::Modules;
use crate::keyspace::operations::Environment;
use crate::keyspace::system::Space;
use crate::scheduler::tuning::Tuning;
use crate::scheduler::{Progress, Scheduler, Thread};
use crate::storage::{Feed, Storage, recover_node};
use crate::{Clock, Config};
pub(crate) use answer::Answer;
pub(crate) use attendance::{Absence, Attendance};
pub(crate) use metrics::Stopwatch;
use metrics::{Metrics, Readings};
use open_table::OpenTable;
use seats::Seats;
pub(crate) use streams::Events;
use watches::Watches;

/// All the state of a server.
pub(crate) struct Service {
    store: Store<Packed>,
    clock: Clock,
    expiry: Arc<Expiry>,
    limits: Limits,
    scheduler: Arc<Scheduler>,
    metrics: Metrics,
    calls: calls::Calls,
    memory: Arc<Heap>,
    client_timeout: Duration,
    bulk_timeout: Duration,
    modules: Arc<Modules>,
    detached: Arc<Detached>,
    detached_by_thread: ThreadLocal<DetachedRef>,
    idempotency: Idempotency,
    derived: Arc<Derived>,
    feed: Arc<Feed>,
    watches: Watches,
    storage: Option<Storage>,
    seats: Seats,
    /// Set at the start on a node of a cluster, which has no `storage`.
    cluster: OnceLock<Cluster>,
    open: OpenTable,
    tuning: Tuning,
}

impl Service {
    pub(crate) fn new(config: &Config) -> io::Result<Arc<Self>> {
        let memory = Arc::new(Heap::new(config));
        let gauge = memory.gauge;
        let engine = stm::Config::new().workers(config.workers).backdating(config.backdate_commits);
        let store = Store::with_config(
            engine.on_idle(crate::heap::release_own_pages).room(move || gauge.has_room()),
        );
        let expiry = Expiry::new(&store, &config.clock);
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
            config.clock.clone(),
            secret()?,
        ));
        let derived = Arc::new(Derived::new(Arc::clone(&modules), Arc::clone(&detached)));
        let listener = Arc::clone(&derived);
        let mut node = None;
        let (storage, feed) = match &config.data_dir {
            Some(folder) if let Some(cluster) = &config.cluster => {
                node = Some(recover_node(&store, folder, config, cluster)?);
                (None, Feed::start(&store, listener))
            }
            Some(folder) => {
                let (storage, feed) = Storage::open(&store, folder, config, listener)?;
                (Some(storage), feed)
            }
            None => {
                tracing::warn!("data is kept in memory only; give --data-dir to keep it on disk");
                (None, Feed::start_without_log(&store, listener))
            }
        };
        let service = Arc::new(Self {
            clock: config.clock.clone(),
            expiry,
            limits: limits.clone(),
            scheduler,
            metrics: Metrics::new().map_err(io::Error::other)?,
            calls: calls::Calls::new(config.slow_call_time),
            memory,
            client_timeout: config.client_timeout,
            bulk_timeout: config.bulk_timeout,
            modules,
            detached,
            detached_by_thread: ThreadLocal::new(),
            idempotency: Idempotency::new(
                store.clone(),
                limits.idempotency_time,
                config.clock.clone(),
            ),
            derived,
            feed,
            watches: Watches::new(config, secret()?),
            storage,
            seats: Seats::new(config),
            cluster: OnceLock::new(),
            open: OpenTable::new(config, secret()?),
            tuning,
            store,
        });
        node.map(|node| service.start_node(node)).transpose()?;
        Ok(service)
    }

    fn deadline(&self, options: &Options, started: Instant) -> Instant {
        let asked = options.timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        started + asked.min(self.limits.txn_time)
    }

    /// The engine's options for a transaction that began at `started`, and its deadline.
    fn engine_options(&self, options: &Options, started: Instant) -> (stm::Options, Instant) {
        let deadline = self.deadline(options, started);
        let ordering = match options.ordering {
            Ordering::Weak => stm::Ordering::Weak,
            _ => stm::Ordering::Strong,
        };
        let options = stm::Options::new()
            .ordering(ordering)
            .read_only(options.read_only)
            .max_futures(self.limits.futures)
            .max_depth(self.limits.future_depth)
            .now(self.clock.now_ms())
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
        let detached = self.detached_by_thread.get_or(|| DetachedRef::new(&self.detached));
        let handles = Arc::new(Handles::new(detached.clone(), now_ms, thread));
        let context = Context::for_packed(now_ms, seed, Arc::clone(&handles) as _)
            .may_write(caller.may_write());
        let gauge = self.memory.gauge;
        (Environment { handles, caller, gauge, thread, request: 0 }, context)
    }

    fn readings(&self) -> Readings {
        let (system_keys, store) = (self.feed.catch_up(), self.store.metrics());
        let long_txns = self.scheduler.long_txns.list();
        let count = |progress| long_txns.iter().filter(|txn| txn.progress() == progress).count();
        Readings {
            user_keys: store.keys.saturating_sub_signed(system_keys),
            store,
            expiring_keys: self.store.keys_with_deadlines(),
            expired_keys: self.expiry.expired_keys(),
            modules: self.derived.count(Space::Modules),
            detached_futures: self.derived.count(Space::Detached),
            idempotency_records: self.derived.count(Space::Idempotency),
            memory: self.memory.gauge,
            has_data_dir: self.storage.is_some() || self.cluster.get().is_some(),
            watches: self.watches.readings(),
            open_txns: self.open.len(),
            running_txns: count(Progress::Running),
            waiters: self.seats.waiters.taken(),
            wakeups: self.seats.wakeups.load(std::sync::atomic::Ordering::Relaxed),
            live_procedures: self.seats.live_procedures.taken(),
            storage: (self.storage.as_ref().map(Storage::readings))
                .or_else(|| self.cluster.get().map(Into::into))
                .unwrap_or_default(),
            queued_txns: count(Progress::Queued),
        }
    }

    /// Rolls back the open transactions, cancels the long ones, and lets go of the data folder.
    pub(crate) fn close(&self) {
        // First, so that a forwarded request is sent to the next leader and not told `cancelled`.
        self.stop_waiting();
        self.cluster.get().into_iter().for_each(Cluster::close);
        self.open.end_all();
        self.scheduler.long_txns.list().iter().for_each(|txn| txn.cancel());
        self.storage.iter().for_each(|storage| storage.close());
    }
}

fn secret() -> io::Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(secret)
}
