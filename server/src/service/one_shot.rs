//! Requests that are a whole transaction each, which the server retries until it commits.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::{Action, Error, Op, Options, Reply, Text, TxnReply, Value};
use tinedb_stm::{self as stm, Control, Txn};

use super::Service;
use crate::config::access::Caller;
use crate::keyspace::idempotency::{Claim, Outcome, to_proto_stats};
use crate::keyspace::modules;
use crate::keyspace::operations::{self, Forks};
use crate::keyspace::system::now_ms;
use crate::scheduler::{Answer, Job, Terms, Thread};

/// It borrows the service until it leaves the I/O thread, which most never do.
struct OneShot<S> {
    service: S,
    action: Action,
    caller: Caller,
    claim: Option<Arc<Claim>>,
}

pub(super) fn start(
    service: &Arc<Service>,
    action: Action,
    idempotency_key: Option<Text>,
    caller: Caller,
    started: Instant,
    control: Control,
) -> Answer {
    let (options, is_bounded) = match &action {
        Action::Txn { options, .. } => (*options, false),
        Action::Scan(_) | Action::ListModules => (Options::new().read_only(true), false),
        _ => (Options::new(), true),
    };
    let is_read =
        matches!(action, Action::Scan(_) | Action::ListModules | Action::GetModule { .. });
    let key = idempotency_key.filter(|_| !is_read);
    let claim = match key.map(|key| service.idempotency.claim(&key, &action)).transpose() {
        Ok(claim) => claim,
        Err(error) => return Answer::Now(Err(error)),
    };
    let (options, deadline) = service.engine_options(&options, started);
    let terms = Terms { options, control, deadline, is_bounded, outlives_client: claim.is_some() };
    let job = OneShot { service: &**service, action, caller, claim };
    service.scheduler.run(job, terms, |OneShot { action, caller, claim, .. }| OneShot {
        service: Arc::clone(service),
        action,
        caller,
        claim,
    })
}

impl<S: Deref<Target = Service>> Job for OneShot<S> {
    fn attempt(&self, options: &stm::Options, thread: Thread) -> stm::Result<Reply> {
        let Service { store, modules, limits, .. } = &*self.service;
        match &self.action {
            Action::Txn { ops, .. } => self.run_ops(ops, options, thread),
            Action::Put { key, value } => {
                self.write(options, |txn| txn.put(key.as_bytes(), value.clone()).map(nothing))?;
                Ok(Reply::Done)
            }
            Action::Delete { key } => {
                self.write(options, |txn| txn.delete(key.as_bytes()).map(nothing))?;
                Ok(Reply::Done)
            }
            Action::PutModule { name, source } => {
                let functions = self
                    .change_module(name, options, |txn| modules.put(txn, name, source, thread))?;
                Ok(modules::reply(&functions))
            }
            Action::DeleteModule { name } => {
                self.change_module(name, options, |txn| {
                    Ok((Value::Null, modules.delete(txn, name)?))
                })?;
                Ok(Reply::Done)
            }
            Action::Forget { idempotency_keys } => {
                self.service.idempotency.forget(idempotency_keys, options).map(|()| Reply::Done)
            }
            Action::Scan(scan) => {
                let gauge = self.service.memory.gauge;
                let page =
                    |txn: &mut _| operations::page(txn, scan, usize::MAX, limits, gauge, thread);
                Ok(Reply::Page(store.transact_with(options, page)?.value))
            }
            Action::GetModule { name } => {
                let source = store.transact_with(options, |txn| modules::source(txn, name))?;
                Ok(Reply::Source(source.value))
            }
            Action::ListModules => {
                Ok(Reply::Modules(store.transact_with(options, modules::list)?.value))
            }
            _ => Err(stm::Error::abort(Error::bad_request("this server has no such request"))),
        }
    }

    fn procedure(&self) -> Option<&str> {
        let Action::Txn { ops, .. } = &self.action else { return None };
        if let [Op::Call { function, .. }] = &ops[..] { Some(function) } else { None }
    }

    fn describe(&self) -> String {
        match &self.action {
            Action::Txn { ops, .. } => operations::describe(ops),
            _ => "scan".into(),
        }
    }
}

impl<S: Deref<Target = Service>> OneShot<S> {
    fn run_ops(&self, ops: &[Op], options: &stm::Options, thread: Thread) -> stm::Result<Reply> {
        let (environment, context) =
            self.service.environment(now_ms(), fastrand::u64(..), self.caller, thread);
        let run =
            |txn: &mut _| operations::run(txn, &environment, &context, &mut Forks::default(), ops);
        let committed = || environment.handles.committed();
        // Only a record needs the results as one value, which takes two copies of them.
        if self.claim.is_none() {
            let done = self.service.store.transact_with(options, run)?;
            committed();
            let (version, stats) = (done.version, to_proto_stats(done.stats));
            return Ok(Reply::Txn(TxnReply { results: done.value, version, stats }));
        }
        let Outcome { result, version, stats } =
            self.write_then(options, |txn| run(txn).map(Value::from), committed)?;
        let results = result.as_array().unwrap_or_default().to_vec();
        Ok(Reply::Txn(TxnReply { results, version, stats }))
    }

    /// `change` gives its result, and by how much it changes the number of modules.
    fn change_module(
        &self,
        name: &str,
        options: &stm::Options,
        change: impl Fn(&mut Txn<Value>) -> stm::Result<(Value, i64)>,
    ) -> stm::Result<Value> {
        let count_change = std::cell::Cell::new(0);
        let body = |txn: &mut _| {
            let (result, count) = change(txn)?;
            count_change.set(count);
            Ok(result)
        };
        let committed = || self.service.modules.changed(name, count_change.get());
        Ok(self.write_then(options, body, committed)?.result)
    }

    fn write(
        &self,
        options: &stm::Options,
        body: impl FnMut(&mut Txn<Value>) -> stm::Result<Value>,
    ) -> stm::Result<Outcome> {
        self.write_then(options, body, || {})
    }

    /// Commits `body` and calls `committed`, unless an earlier copy of the request has done so.
    fn write_then(
        &self,
        options: &stm::Options,
        mut body: impl FnMut(&mut Txn<Value>) -> stm::Result<Value>,
        committed: impl FnOnce(),
    ) -> stm::Result<Outcome> {
        enum Run {
            First(Value),
            Repeat(Outcome),
        }
        let Service { store, idempotency, .. } = &*self.service;
        let run = store.transact_with(options, |txn| {
            let Some(claim) = &self.claim else { return body(txn).map(Run::First) };
            if let Some(earlier) = claim.look_up(txn)? {
                return Ok(Run::Repeat(earlier));
            }
            let result = body(txn)?;
            claim.record_at_commit(txn, result.clone())?;
            Ok(Run::First(result))
        })?;
        let outcome = match run.value {
            Run::Repeat(earlier) => return Ok(earlier),
            Run::First(result) => Outcome::new(result, run.version, run.stats),
        };
        committed();
        match &self.claim {
            Some(claim) => idempotency.settle(claim, outcome, options),
            None => Ok(outcome),
        }
    }
}

fn nothing((): ()) -> Value {
    Value::Null
}
