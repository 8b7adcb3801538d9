//! The requests of a `begin`…`commit` transaction.

use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::{Action, Commit, Op, Options, Reply, Result, Scan, Text, Value};
use tinedb_script::to_proto_error;
use tinedb_stm::{self as stm, Control};
use tokio::task::JoinHandle;

use super::Service;
use super::bulk::{self, Bulk};
use super::open_table::{Entry, Session};
use crate::config::access::Caller;
use crate::keyspace::idempotency::{Claim, Outcome};
use crate::keyspace::operations::{self, Forks};
use crate::keyspace::system::now_ms;
use crate::scheduler::{Answer, CancelOnDrop, Thread};

/// A client that pages through a snapshot wants a steady flow, not the largest possible reply.
pub(super) const PAGE_BYTES: usize = 4 << 20;

/// Ends the transaction unless the request that holds this succeeds. Being a guard, it also covers
/// a client that goes away in mid-request, and so cannot know what the transaction now holds.
struct EndOnFailure {
    service: Arc<Service>,
    entry: Option<Arc<Entry>>,
}

impl Drop for EndOnFailure {
    fn drop(&mut self) {
        if let Some(entry) = self.entry.take() {
            self.service.abandon(&entry.id, entry.owner);
        }
    }
}

impl Service {
    pub(super) fn begin(
        &self,
        options: &Options,
        caller: Caller,
        started: Instant,
    ) -> Result<Reply> {
        let (options, deadline) = self.engine_options(options, started);
        self.open_session(options, deadline, caller, None)
    }

    pub(super) fn open_session(
        &self,
        options: stm::Options,
        deadline: Instant,
        caller: Caller,
        bulk: Option<Bulk>,
    ) -> Result<Reply> {
        let control = Control::new();
        let txn = self.store.begin(&options.control(control.clone()));
        let (environment, context) =
            self.environment(now_ms(), fastrand::u64(..), caller, Thread::MayBlock);
        let forks = Forks::default();
        let session =
            Session { forks, txn, environment, context, bulk, idle_since: Instant::now() };
        self.open.insert(session, control, deadline).map(Reply::Begun)
    }

    pub(super) async fn run_ops(self: Arc<Self>, id: Text, ops: Arc<[Op]>) -> Result<Reply> {
        let procedure = operations::first_procedure(&ops).map(|_| operations::describe(&ops));
        self.step(
            &id,
            procedure,
            move |Session { forks, txn, environment, context, bulk, .. }| {
                if bulk.is_some() {
                    bulk::check_ops(&ops).map_err(stm::Error::abort)?;
                }
                environment.request += 1;
                let context = context.branch(environment.request);
                operations::run(txn, environment, &context, forks, &ops).map(Reply::Results)
            },
        )
        .await
    }

    pub(super) async fn scan_open(self: Arc<Self>, id: Text, scan: Box<Scan>) -> Result<Reply> {
        self.step(&id, None, move |Session { txn, environment, .. }| {
            operations::page(
                txn,
                &scan,
                PAGE_BYTES,
                environment.handles.limits(),
                environment.gauge,
                Thread::MayBlock,
            )
            .map(Reply::Page)
        })
        .await
    }

    /// Runs one request in the transaction, which ends unless the request succeeds.
    pub(super) async fn step(
        self: Arc<Self>,
        id: &str,
        procedure: Option<String>,
        work: impl FnOnce(&mut Session) -> stm::Result<Reply> + Send + 'static,
    ) -> Result<Reply> {
        let entry = self.open.find(id)?;
        let mut guard =
            EndOnFailure { service: Arc::clone(&self), entry: Some(Arc::clone(&entry)) };
        let mut turn = Arc::clone(&entry.session).lock_owned().await;
        self.check_alive(&entry, &turn)?;
        let work = move || {
            let mut session = turn.take().expect("it was alive, and the lock has been held since");
            let reply = work(&mut session)?;
            session.idle_since = Instant::now();
            *turn = Some(session);
            Ok(reply)
        };
        let reply =
            self.scheduler.run_open(procedure, &entry.control, entry.deadline, work).await?;
        guard.entry = None;
        Ok(reply)
    }

    pub(super) fn commit(self: &Arc<Self>, id: Text, idempotency_key: Option<Text>) -> Answer {
        let action = Action::Commit { id: id.clone() };
        match idempotency_key.map(|key| self.idempotency.claim(&key, &action)).transpose() {
            Ok(None) => Answer::later(Arc::clone(self).commit_once(id, None)),
            Ok(claim) => Answer::regardless(Arc::clone(self).commit_once(id, claim)),
            Err(error) => Answer::Now(Err(error)),
        }
    }

    async fn commit_once(self: Arc<Self>, id: Text, claim: Option<Arc<Claim>>) -> Result<Reply> {
        // An entry leaves the table only once the log has its commit, and the lock is held until
        // then. So whether this finds the entry or not, a copy that was sent earlier has
        // finished by the time that its record is looked for.
        let found = self.open.find(&id);
        let _guard = EndOnFailure { service: Arc::clone(&self), entry: found.clone().ok() };
        let found = match found {
            Ok(entry) => Ok((Arc::clone(&entry.session).lock_owned().await, entry)),
            Err(error) => Err(error),
        };
        if let Some(claim) = &claim
            && let Some(earlier) = self.idempotency.recorded(claim)?
        {
            return Ok(committed(earlier));
        }
        let (mut turn, entry) = found?;
        self.check_alive(&entry, &turn)?;
        if !entry.claim_end() {
            return Err(self.open.ended());
        }

        // From here on `abandon` leaves the transaction to this request.
        let _cancel = CancelOnDrop(entry.control.clone());
        let leaving = Leaving { service: Arc::clone(&self), entry: Arc::clone(&entry) };
        let (has_futures, is_recorded) = (entry.control.futures() > 0, claim.is_some());
        let work = move || {
            let session = turn.take().expect("it was alive, and the lock has been held since");
            let outcome = leaving.service.finish(session, claim.as_ref());
            Ok((outcome, leaving, turn))
        };
        let procedure = has_futures.then(|| "commit".into());
        let (outcome, leaving, _turn) =
            self.scheduler.run_open(procedure, &entry.control, entry.deadline, work).await?;
        let outcome = self.await_log(outcome, is_recorded).await;
        drop(leaving);
        outcome.map(committed)
    }

    /// Waits until the log has all that a commit's outcome tells of.
    async fn await_log(&self, outcome: stm::Result<Outcome>, is_recorded: bool) -> Result<Outcome> {
        let Some(storage) = &self.storage else {
            return outcome.map_err(|error| to_proto_error(&error));
        };
        // A conflict tells of a rival's commit, which a retry has to see. And a reader's idempotency
        // record is a later commit than the one that it read.
        if is_recorded || matches!(outcome, Err(stm::Error::Conflict)) {
            _ = storage.durable(self.store.version()).await;
        }
        match outcome {
            Ok(outcome) => storage.durable(outcome.version).await.map(|()| outcome),
            Err(stm::Error::Unwritable) => Err(storage.failure()),
            Err(error) => Err(to_proto_error(&error)),
        }
    }

    fn finish(&self, session: Session, claim: Option<&Arc<Claim>>) -> stm::Result<Outcome> {
        let Session { forks, mut txn, environment, bulk, .. } = session;
        drop(forks);
        if let Some(claim) = claim {
            // If another request takes the key meanwhile, this read makes the commit conflict.
            claim.look_up(&mut txn)?;
            claim.record_at_commit(&mut txn, Value::Null)?;
        }
        let done = txn.commit()?;
        environment.handles.committed();
        bulk.iter().for_each(|bulk| bulk.committed(&self.modules));
        let outcome = Outcome::new(Value::Null, done.version, done.stats);
        match claim {
            Some(claim) => self.idempotency.settle(claim, outcome, &stm::Options::new()),
            None => Ok(outcome),
        }
    }

    pub(super) async fn rollback(self: Arc<Self>, id: Text) -> Result<Reply> {
        let entry = self.open.find(&id)?;
        let rolling_back = self.start_rollback(entry).ok_or_else(|| self.open.ended())?;
        _ = rolling_back.await;
        Ok(Reply::Done)
    }

    /// Rolls back the transaction `id`, if it is open, because a request of `caller` in it failed.
    pub(crate) fn abandon(&self, id: &str, caller: Caller) {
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
            entry.control.cancel();
            // Dropping a large transaction is long work too.
            self.scheduler.runtime.spawn(async move {
                let session = entry.session.lock().await.take();
                _ = tokio::task::spawn_blocking(|| drop(session)).await;
            })
        })
    }

    fn check_alive(&self, entry: &Entry, session: &Option<Session>) -> Result<()> {
        match session {
            Some(session) if !self.open.is_expired(entry, session) => Ok(()),
            _ => Err(self.open.ended()),
        }
    }
}

/// Takes a transaction out of the table when its commit has ended, or will never start.
struct Leaving {
    service: Arc<Service>,
    entry: Arc<Entry>,
}

impl Drop for Leaving {
    fn drop(&mut self) {
        self.service.open.remove(&self.entry);
    }
}

fn committed(Outcome { version, stats, .. }: Outcome) -> Reply {
    Reply::Committed(Commit { version, stats })
}
