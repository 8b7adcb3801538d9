//! The requests of a `begin`…`commit` transaction, except for its `commit`.

use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::{Op, Options, Reply, Result, Scan};
use tinedb_stm::{self as stm, Control};
use tokio::task::JoinHandle;

use super::life::{Life, Runnable};
use super::open_table::{Entry, Session, Turn};
use super::{Answer, Service, bulk};
use crate::config::access::Caller;
use crate::keyspace::operations::{self, Forks, Resumable, Unjoined};
use crate::scheduler::{Canceller, Thread};

/// A client that pages through a snapshot wants a steady flow, not the largest possible reply.
pub(super) const PAGE_BYTES: usize = 4 << 20;

/// Ends the transaction unless the request that holds this succeeds. Being a guard, it also covers
/// a client that goes away in mid-request, and so cannot know what the transaction now holds.
pub(super) struct EndOnFailure {
    pub(super) service: Arc<Service>,
    pub(super) entry: Option<Arc<Entry>>,
}

impl EndOnFailure {
    fn disarm(mut self) {
        self.entry = None;
    }
}

impl Drop for EndOnFailure {
    fn drop(&mut self) {
        if let Some(entry) = self.entry.take() {
            self.service.abandon(&entry.id, entry.owner);
        }
    }
}

/// An open transaction begins after a sweep, so it seldom meets an overdue key. Only its client can
/// run it again.
pub(super) fn overdue_as_conflict(error: stm::Error) -> stm::Error {
    if matches!(error, stm::Error::Overdue(_)) { stm::Error::Conflict } else { error }
}

/// One request in an open transaction. Its `work` is called again only after `Suspended`, and is told
/// whether it may suspend.
struct Step<W> {
    turn: Turn,
    work: W,
    procedure: Option<String>,
}

impl<W: FnMut(&mut Session, bool) -> stm::Result<Reply> + Send + 'static> Runnable for Step<W> {
    fn attempt(&mut self, _: &Service, options: &stm::Options, _: Thread) -> stm::Result<Reply> {
        let mut session = self.turn.take().expect("it was alive when its turn began");
        let reply = (self.work)(&mut session, options.is_suspendable());
        if matches!(reply, Ok(_) | Err(stm::Error::Suspended { .. })) {
            session.idle_since = Instant::now();
            *self.turn = Some(session);
        }
        reply.map_err(overdue_as_conflict)
    }

    fn describe(&self) -> Option<String> {
        self.procedure.clone()
    }
}

impl Service {
    pub(super) fn begin(
        &self,
        options: &Options,
        caller: Caller,
        started: Instant,
        now_ms: u64,
    ) -> Result<Reply> {
        // A reader never conflicts. The keys that the sweep had to leave stay in its snapshot.
        let now_ms = if options.read_only { 0 } else { now_ms };
        let (options, deadline) = self.engine_options(options, started);
        self.open_session(options.now(now_ms), deadline, caller, false)
    }

    /// Only a leader can delete overdue keys, so a stale transaction on a node passes over them.
    pub(super) fn begin_stale(
        &self,
        options: stm::Options,
        deadline: Instant,
        caller: Caller,
        is_bulk: bool,
    ) -> Result<Reply> {
        let options = options.read_only(true).deadline(deadline).now(self.clock.now_ms());
        self.open_session(options.hide_overdue(true), deadline, caller, is_bulk)
    }

    pub(super) fn open_session(
        &self,
        options: stm::Options,
        deadline: Instant,
        caller: Caller,
        is_bulk: bool,
    ) -> Result<Reply> {
        let (control, is_read_only) = (Control::new(), options.is_read_only());
        let txn = self.store.begin(&options.control(control.clone()).no_wait(true));
        let (environment, context) =
            self.environment(self.clock.now_ms(), fastrand::u64(..), caller, Thread::MayBlock);
        let (forks, unjoined) = (Forks::default(), Unjoined::default());
        let session = Session {
            forks,
            unjoined,
            txn,
            environment,
            context,
            is_bulk,
            idle_since: Instant::now(),
        };
        let node = self.cluster.get().map(|cluster| cluster.id());
        self.open
            .insert(session, Canceller::new(control), deadline, is_read_only, node)
            .map(Reply::Begun)
    }

    pub(super) fn run_ops(self: &Arc<Self>, id: &str, ops: Arc<[Op]>) -> Answer {
        let procedure = operations::first_procedure(&ops).map(|_| operations::describe(&ops));
        let request_ms = self.clock.now_ms();
        let (detached, mut list) = (Arc::clone(&self.detached), None);
        self.step(id, procedure, move |session, is_suspendable| {
            let Session { forks, unjoined, txn, environment, context, is_bulk, .. } = session;
            if *is_bulk {
                bulk::check_ops(&ops).map_err(stm::Error::abort)?;
            }
            let list = list.get_or_insert_with(|| {
                environment.request += 1;
                Resumable::default()
            });
            let context = context.branch(environment.request).in_request_at(request_ms);
            // To be able to undo an operation has a cost, which is paid only if a join could wait.
            let may_suspend = || is_suspendable && detached.has_run_in_progress();
            let reply =
                list.run(txn, environment, &context, forks, &ops, may_suspend).map(Reply::Results);
            operations::with_output(reply, environment, &context, &ops, Some(unjoined))
        })
    }

    pub(super) fn scan_open(self: &Arc<Self>, id: &str, scan: Box<Scan>) -> Answer {
        self.step(id, None, move |Session { txn, environment, .. }, _| {
            let (limits, gauge) = (environment.handles.limits(), environment.gauge);
            operations::page(txn, &scan, PAGE_BYTES, limits, gauge, Thread::MayBlock)
                .map(|page| operations::page_reply(&scan, page))
        })
    }

    /// Runs one request in the transaction, which ends unless the request succeeds. With a
    /// `procedure`, it is listed as a long transaction meanwhile.
    pub(super) fn step(
        self: &Arc<Self>,
        id: &str,
        procedure: Option<String>,
        work: impl FnMut(&mut Session, bool) -> stm::Result<Reply> + Send + 'static,
    ) -> Answer {
        let entry = match self.open.find(id) {
            Ok(entry) => entry,
            Err(error) => return Answer::Now(Err(error)),
        };
        let service = Arc::clone(self);
        let guard = EndOnFailure { service: Arc::clone(self), entry: Some(Arc::clone(&entry)) };
        Answer::cancellable(Some(entry.canceller.clone()), async move {
            let turn = Arc::clone(&entry.session).lock_owned().await;
            service.check_alive(&entry, &turn)?;
            let step = Step { turn, work, procedure };
            let reply =
                Life::new(step, entry.terms()).run(service, entry.canceller.clone()).await?;
            guard.disarm();
            Ok(reply)
        })
    }

    pub(super) fn rollback(self: &Arc<Self>, id: &str) -> Answer {
        let entry = self.open.find(id);
        match entry.and_then(|entry| self.start_rollback(entry).ok_or_else(|| self.open.ended())) {
            Ok(rolling_back) => Answer::later(async {
                _ = rolling_back.await;
                Ok(Reply::Done)
            }),
            Err(error) => Answer::Now(Err(error)),
        }
    }

    /// Rolls back the transaction `id`, if it is open, because a request of `caller` in it failed.
    pub(super) fn abandon(&self, id: &str, caller: Caller) {
        if let Ok(entry) = self.open.find(id)
            && caller.may_act_for(entry.owner)
        {
            self.start_rollback(entry);
        }
    }

    /// `None` if a commit or another rollback came first.
    fn start_rollback(&self, entry: Arc<Entry>) -> Option<JoinHandle<()>> {
        entry.claim_end().then(|| {
            self.open.remove(&entry);
            entry.canceller.cancel();
            // Dropping a large transaction is long work too.
            self.scheduler.runtime.spawn(async move {
                let session = entry.session.lock().await.take();
                _ = tokio::task::spawn_blocking(|| drop(session)).await;
            })
        })
    }

    pub(super) fn check_alive(&self, entry: &Entry, session: &Option<Session>) -> Result<()> {
        match session {
            Some(session) if !self.open.is_expired(entry, session) => Ok(()),
            _ => Err(self.open.ended()),
        }
    }
}
