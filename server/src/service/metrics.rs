//! What `/metrics` reports. Every label here comes from a fixed list; `calls` adds the procedures.

use std::time::{Duration, Instant};

use prometheus::core::Collector;
use prometheus::local::LocalHistogram;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge};
use prometheus::{Opts, Registry, TextEncoder};
use tinedb_proto::class::{Class, Topic};
use tinedb_proto::{Action, ErrorCode};

use crate::heap::Gauge;

pub(super) const DURATION_BUCKETS_SECONDS: &[f64] = &[
    1e-6, 2.5e-6, 5e-6, 1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025,
    0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0,
];

/// A look at the clock takes a tenth of a get's time. So a run of this many shares one, and each
/// counts with their mean.
const GETS_TIMED_TOGETHER: usize = 8;

pub(crate) struct Metrics {
    durations: HistogramVec,
    /// The children of `durations`, so that a request costs no look-up by label.
    durations_by_request: [Histogram; Topic::NAMES.len()],
    errors: IntCounterVec,
}

/// Times the requests that one thread starts in a row. Each begins where the last one ended, which
/// halves the looks at the clock, and their durations reach the shared histograms when this is dropped.
pub(crate) struct Stopwatch<'a> {
    metrics: &'a Metrics,
    pub(crate) now: Instant,
    /// A lone request goes straight to its histogram, which is cheaper than making a local one.
    has_counted: bool,
    /// The gets that were answered since `now`.
    uncounted_gets: usize,
    durations: [Option<LocalHistogram>; Topic::NAMES.len()],
}

/// The start of one request.
#[derive(Clone, Copy)]
pub(crate) struct Timer {
    pub(crate) started: Instant,
    request: usize,
    /// How many requests share it.
    count: usize,
    is_plain_get: bool,
}

/// The state of the server at the moment of a scrape.
pub(crate) struct Readings {
    pub(crate) store: tinedb_stm::Metrics,
    pub(crate) storage: crate::storage::Readings,
    pub(crate) user_keys: u64,
    pub(crate) expiring_keys: usize,
    pub(crate) expired_keys: u64,
    pub(crate) modules: i64,
    pub(crate) detached_futures: i64,
    pub(crate) idempotency_records: i64,
    pub(crate) memory: Gauge,
    pub(crate) has_data_dir: bool,
    pub(crate) watches: super::watches::Readings,
    pub(crate) waiters: usize,
    pub(crate) wakeups: u64,
    pub(crate) live_procedures: usize,
    pub(crate) open_txns: usize,
    pub(crate) running_txns: usize,
    pub(crate) queued_txns: usize,
}

impl Timer {
    pub(super) fn shared_by(self, count: usize) -> Self {
        Self { count, ..self }
    }

    pub(super) fn label(self) -> &'static str {
        Topic::NAMES[self.request]
    }
}

impl Stopwatch<'_> {
    pub(crate) fn start(&mut self, action: &Action) -> Timer {
        let is_plain_get = matches!(action, Action::Get { .. });
        if !is_plain_get && self.uncounted_gets > 0 {
            self.look();
        }
        Timer {
            started: self.now,
            request: Class::of(action).topic as usize,
            count: 1,
            is_plain_get,
        }
    }

    /// Counts a request that was answered in place.
    pub(crate) fn stop(&mut self, timer: Timer) {
        if !timer.is_plain_get {
            self.look();
            return self.count(timer.request, timer.count, self.now - timer.started);
        }
        self.uncounted_gets += 1;
        if self.uncounted_gets == GETS_TIMED_TOGETHER {
            self.look();
        }
    }

    pub(crate) fn look(&mut self) {
        let started = std::mem::replace(&mut self.now, Instant::now());
        let count = std::mem::take(&mut self.uncounted_gets);
        if let Some(each) = (self.now - started).checked_div(count as u32) {
            self.count(Topic::Get as usize, count, each);
        }
    }

    fn count(&mut self, request: usize, count: usize, each: Duration) {
        let (shared, seconds) = (&self.metrics.durations_by_request[request], each.as_secs_f64());
        if !std::mem::replace(&mut self.has_counted, true) && count == 1 {
            return shared.observe(seconds);
        }
        let local = self.durations[request].get_or_insert_with(|| shared.local());
        (0..count).for_each(|_| local.observe(seconds));
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        if self.uncounted_gets > 0 {
            self.look();
        }
    }
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Self> {
        let durations = HistogramVec::new(
            HistogramOpts::new("request_duration_seconds", "Time from a request to its reply.")
                .buckets(DURATION_BUCKETS_SECONDS.into()),
            &["request"],
        )?;
        let errors = IntCounterVec::new(Opts::new("errors_total", "Error replies."), &["code"])?;
        // A series that exists from the start shows its first error as a rise.
        ErrorCode::ALL.iter().for_each(|code| errors.with_label_values(&[code.as_str()]).reset());
        let durations_by_request =
            Topic::NAMES.map(|request| durations.with_label_values(&[request]));
        Ok(Self { durations, durations_by_request, errors })
    }

    pub(crate) fn stopwatch(&self) -> Stopwatch<'_> {
        let (has_counted, uncounted_gets, durations) = Default::default();
        Stopwatch { metrics: self, now: Instant::now(), has_counted, uncounted_gets, durations }
    }

    pub(crate) fn observe(&self, timer: Timer, ended: Instant) {
        let seconds = (ended - timer.started).as_secs_f64();
        (0..timer.count).for_each(|_| self.durations_by_request[timer.request].observe(seconds));
    }

    pub(crate) fn count_error(&self, code: ErrorCode) {
        self.errors.with_label_values(&[code.as_str()]).inc();
    }

    /// Prometheus's text format.
    pub(crate) fn render(&self, now: &Readings) -> prometheus::Result<String> {
        let registry = Registry::new_custom(Some("tinedb".into()), None)?;
        let register = |collector: Box<dyn Collector>| registry.register(collector);
        register(Box::new(self.durations.clone()))?;
        register(Box::new(self.errors.clone()))?;

        let (store, storage) = (&now.store, &now.storage);
        for (name, help, count) in [
            ("commits_total", "Transactions committed.", store.commits),
            ("conflicts_total", "Conflicts between transactions.", store.conflicts),
            ("repairs_total", "Conflicts after which finished futures were kept.", store.repairs),
            ("catch_up_rounds_total", "Further repairs within an attempt.", store.catch_up_rounds),
            ("large_commits_total", "Commits of over 1,024 writes.", store.large_commits),
            ("backdated_commits_total", "Commits ordered in the past.", store.backdated),
            ("reservation_waits_total", "Waits for another's reserved keys.", store.waits),
            ("waiter_wakeups_total", "Runs of waiters after a change.", now.wakeups),
            ("futures_total", "Futures forked.", store.futures),
            ("future_reruns_total", "Runs of a future beyond its first.", store.reruns),
            ("log_groups_total", "Groups of commits appended to the log.", storage.groups),
            ("expired_keys_total", "Keys deleted at their deadline.", now.expired_keys),
            ("checkpoints_total", "Checkpoints written.", storage.checkpoints),
            ("storage_failures_total", "Failed appends, syncs and checkpoints.", storage.failures),
        ] {
            let counter = IntCounter::new(name, help)?;
            counter.inc_by(count);
            register(Box::new(counter))?;
        }
        for (name, help, level) in [
            ("keys", "Users' keys.", now.user_keys as i64),
            ("expiring_keys", "Keys that have a deadline.", now.expiring_keys as i64),
            ("old_versions", "Versions kept for running snapshots.", store.old_versions as i64),
            ("modules", "Stored modules.", now.modules),
            ("detached_futures", "Detached futures kept, joined or not.", now.detached_futures),
            ("idempotency_records", "Replies kept for resends.", now.idempotency_records),
            ("open_transactions", "Transactions between begin and commit.", now.open_txns as i64),
            ("running_transactions", "Long transactions that run.", now.running_txns as i64),
            ("queued_transactions", "Long transactions that wait.", now.queued_txns as i64),
            ("persistent", "1 if the data is kept on disk, else 0.", now.has_data_dir.into()),
            ("waiters", "Transactions that wait for a change.", now.waiters as i64),
            ("live_procedures", "Open live procedures.", now.live_procedures as i64),
            ("watchers", "Open watches.", now.watches.watchers as i64),
            ("watch_history_bytes", "Changes kept for watches.", now.watches.history_bytes as i64),
            ("log_bytes", "Log written since the last checkpoint.", storage.log_bytes as i64),
            (
                "checkpoint_running",
                "1 while one is being written.",
                storage.is_checkpointing.into(),
            ),
        ] {
            let gauge = IntGauge::new(name, help)?;
            gauge.set(level);
            register(Box::new(gauge))?;
        }
        for (name, help, bytes) in [
            ("memory_limit_bytes", "The setting of --max-memory.", Some(now.memory.limit_bytes)),
            ("memory_used_bytes", "Memory that counts towards the limit.", now.memory.used_bytes()),
            (
                "resident_memory_bytes",
                "Memory that the process holds.",
                crate::heap::resident_bytes(),
            ),
        ] {
            let Some(bytes) = bytes else { continue };
            let gauge = IntGauge::new(name, help)?;
            gauge.set(bytes.try_into().unwrap_or(i64::MAX));
            register(Box::new(gauge))?;
        }
        TextEncoder::new().encode_to_string(&registry.gather())
    }
}
