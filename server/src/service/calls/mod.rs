//! What the server remembers of the requests that it has answered: the `figures` of each procedure,
//! and the `recent` failed and slow requests with their `waits`.
//!
//! Every call passes through here. So each thread keeps a [`Book`] of its own, whose lock nobody
//! else takes but to read a report, and the times are those that the metrics have read anyway.

mod figures;
mod recent;
mod waits;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use foldhash::{HashMap, HashSet};
use parking_lot::{Mutex, RwLock};
use thread_local::ThreadLocal;
use tinedb_proto::{Action, Error, ErrorCode, Op, ProcedureFigures, RecentCall, RecentCalls};
use tinedb_proto::{Reply, Result, Text, Waited};

use super::Service;
use super::metrics::Timer;
use crate::Clock;
use crate::keyspace::operations::{first_procedure, procedure_at};
use figures::Figures;
use recent::{Latest, SlowLog};
pub(super) use waits::{Cause, Waits};

/// Clients choose the names, so only this many get figures and metrics of their own.
const MAX_NAMES: usize = 256;
const NAME_BYTES: usize = 300;
/// Stands for all other names. It has no dot, so no stored procedure is called this.
const OTHER: &str = "(other)";

pub(super) struct Calls {
    slow_time: Duration,
    books: ThreadLocal<CachePadded<Mutex<Book>>>,
    /// A thread looks here only for a name that its book lacks.
    names: RwLock<HashSet<Text>>,
    slow_log: Mutex<SlowLog>,
}

#[derive(Default)]
struct Book {
    procedures: HashMap<Text, Figures>,
    failed: Latest,
    slow: Latest,
}

/// A request that has started.
pub(super) struct Call {
    pub(super) timer: Timer,
    ops: Option<Arc<[Op]>>,
}

impl Call {
    #[inline]
    pub(super) fn new(timer: Timer, action: &Action) -> Self {
        let ops = match action {
            Action::Txn { ops, .. } | Action::Ops { ops, .. } => Some(Arc::clone(ops)),
            _ => None,
        };
        Self { timer, ops }
    }

    /// The procedure that failed, or else the first.
    #[inline]
    fn procedure(&self, error: Option<&Error>) -> Option<&str> {
        let ops = self.ops.as_deref()?;
        let failed = error.and_then(|error| procedure_at(ops, error.op.as_ref()?));
        failed.or_else(|| first_procedure(ops)).map(|name| cut(name, NAME_BYTES))
    }
}

/// A request that is answered later. It is recorded even if its client does not stay for the reply.
pub(super) struct LateCall {
    pub(super) service: Arc<Service>,
    pub(super) call: Option<Call>,
    pub(super) waits: Waits,
    /// When it left the thread that started it.
    pub(super) left: Instant,
}

impl LateCall {
    pub(super) fn end(&mut self, reply: &Result<Reply>) {
        let Some(call) = self.call.take() else { return };
        let now = Instant::now();
        self.service.metrics.observe(call.timer, now);
        let waited = || self.waits.sum(self.left, now);
        self.service.calls.record(&call, reply.as_ref().err(), now, waited);
    }
}

impl Drop for LateCall {
    fn drop(&mut self) {
        if self.call.is_some() {
            let message = "the client left before the reply, so it does not know the outcome";
            self.end(&Err(Error::new(ErrorCode::Cancelled, message)));
        }
    }
}

impl Calls {
    pub(super) fn new(slow_time: Duration) -> Self {
        let (books, names, slow_log) = Default::default();
        Self { slow_time, books, names, slow_log }
    }

    #[inline]
    pub(super) fn record(
        &self,
        call: &Call,
        error: Option<&Error>,
        ended: Instant,
        waited: impl FnOnce() -> Waited,
    ) {
        let (took, procedure) = (ended - call.timer.started, call.procedure(error));
        if let Some(name) = procedure {
            self.count(name, took, error);
        }
        if error.is_some() || took >= self.slow_time {
            let mut recent = RecentCall::default();
            recent.at_ms = Clock::default().now_ms();
            recent.request = Text::from_static(call.timer.label());
            (recent.procedure, recent.error) =
                (procedure.map(Text::from), error.map(recent::abridge));
            (recent.duration_ms, recent.waited) = (in_ms(took), waited());
            self.remember(recent, ended, took >= self.slow_time);
        }
    }

    fn count(&self, name: &str, took: Duration, error: Option<&Error>) {
        let procedures = &mut self.books.get_or_default().lock().procedures;
        let figures = match procedures.get_mut(name) {
            Some(figures) => figures,
            None => procedures.entry(self.label(name, error)).or_default(),
        };
        figures.count(took, error.is_some());
    }

    /// A mistyped name must not use up a label, so a name gets one only once it has been found.
    #[cold]
    fn label(&self, name: &str, error: Option<&Error>) -> Text {
        let was_found = error.is_none_or(|error| {
            use ErrorCode::{BadRequest, NotFound};
            !matches!(error.code, NotFound | BadRequest) || !error.traceback().is_empty()
        });
        let has_room = |names: &HashSet<Text>| names.len() < MAX_NAMES;
        let names = self.names.read();
        if let Some(known) = names.get(name) {
            return known.clone();
        }
        if was_found && has_room(&names) && !name.contains(char::is_control) {
            drop(names);
            let mut names = self.names.write();
            if has_room(&names) || names.contains(name) {
                names.insert(name.into());
                return name.into();
            }
        }
        Text::from_static(OTHER)
    }

    #[cold]
    fn remember(&self, call: RecentCall, ended: Instant, is_slow: bool) {
        // Waiting for a change is what the procedure asked for, and no news to an operator.
        if call.duration_ms - call.waited.change_ms >= in_ms(self.slow_time) {
            let admitted = self.slow_log.lock().admit(ended);
            admitted.inspect(|&skipped| recent::log_slow(&call, skipped));
        }
        let mut book = self.books.get_or_default().lock();
        if is_slow {
            book.slow.push(ended, call.clone());
        }
        if call.error.is_some() {
            book.failed.push(ended, call);
        }
    }

    fn figures(&self) -> BTreeMap<Text, Figures> {
        let mut sums = BTreeMap::<Text, Figures>::new();
        for book in &self.books {
            for (name, figures) in &book.lock().procedures {
                sums.entry(name.clone()).or_default().add(figures);
            }
        }
        sums
    }

    pub(super) fn render_metrics(&self) -> String {
        figures::render(&self.figures())
    }
}

impl Service {
    /// The figures of each procedure that has been called, by name.
    pub(crate) fn procedures(&self) -> Vec<ProcedureFigures> {
        self.calls.figures().into_iter().map(|(name, figures)| figures.report(name)).collect()
    }

    pub(crate) fn recent_calls(&self) -> RecentCalls {
        let (mut failed, mut slow) = (Latest::default(), Latest::default());
        for book in &self.calls.books {
            let book = book.lock();
            failed.add(&book.failed);
            slow.add(&book.slow);
        }
        let mut recent = RecentCalls::default();
        (recent.failed, recent.slow) = (failed.into_list(), slow.into_list());
        recent.slow_ms = in_ms(self.calls.slow_time);
        recent
    }
}

/// To the microsecond.
fn in_ms(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

fn cut(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}
