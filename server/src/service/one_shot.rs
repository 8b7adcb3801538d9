//! Requests that are a whole transaction each, which the server retries until it commits.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_packed::Packed;
use tinedb_proto::class::{Class, Effect};
use tinedb_proto::{Action, Error, Op, Options, Reply, Text, TxnReply, Value, wire};
use tinedb_script::UserKeys;
use tinedb_stm::{self as stm, Control, Txn};

use super::life::{Life, Runnable, Terms};
use super::{Answer, Service};
use crate::config::access::Caller;
use crate::keyspace::detached::Handles;
use crate::keyspace::idempotency::{KeyedRequest, Outcome, PutRecords, to_proto_stats};
use crate::keyspace::operations::{self, Forks, dry_run};
use crate::keyspace::{etag, modules};
use crate::scheduler::Thread;

/// A time limit below this is one that a large append to the log could outlast.
const URGENT: Duration = Duration::from_secs(10);

struct OneShot {
    action: Action,
    caller: Caller,
    is_stale: bool,
    committer: Committer,
    /// The idempotency key of a put that shares its record, which `committer` knows nothing of.
    shared_key: Option<Text>,
    /// The time and the seed of a transaction that is parked, on which its kept work rests, and
    /// where that work has printed.
    parked_with: Option<(u64, u64, Arc<Handles>)>,
}

/// Commits a request's transaction, once however often the request is sent.
struct Committer {
    keyed: Option<Arc<KeyedRequest>>,
    /// Set once the transaction has committed. Storing its record may take further attempts.
    committed: Option<Outcome>,
}

pub(super) fn start(
    service: &Arc<Service>,
    action: Action,
    idempotency_key: Option<Text>,
    caller: Caller,
    is_stale: bool,
    started: Instant,
) -> Answer {
    let Class { effect, length, .. } = Class::of(&action);
    let options = match &action {
        Action::Txn { options, .. } => *options,
        _ => Options::new().read_only(effect == Effect::Reads),
    };
    let mut key = idempotency_key.filter(|_| effect != Effect::Reads && !options.dry_run);
    let is_put = matches!(action, Action::Put { .. });
    let shared_key = key.take_if(|key| is_put && wire::split_shared_key(key).is_some());
    let keyed = match key.map(|key| service.idempotency.keyed(&key, &action)).transpose() {
        Ok(keyed) => keyed,
        Err(error) => return Answer::Now(Err(error)),
    };
    let outlives_client = keyed.is_some() || shared_key.is_some();
    let may_write = !options.read_only && !options.dry_run;
    let (options, deadline) = service.engine_options(&options, started);
    let is_urgent_writer = may_write && deadline < started + URGENT;
    let terms = Terms { options, control: Control::new(), deadline, length, is_urgent_writer };
    let committer = Committer { keyed, committed: None };
    let request = OneShot { action, caller, is_stale, committer, shared_key, parked_with: None };
    Life::new(request, terms).start(service, outlives_client)
}

impl Runnable for OneShot {
    fn attempt(
        &mut self,
        service: &Service,
        options: &stm::Options,
        thread: Thread,
    ) -> stm::Result<Reply> {
        let Service { store, modules, limits, .. } = service;
        let committer = &mut self.committer;
        match &self.action {
            Action::Txn { ops, options: asked } => {
                let parked = self.parked_with.take();
                let (now_ms, seed) = (parked.as_ref()).map_or_else(
                    || (service.clock.now_ms(), fastrand::u64(..)),
                    |parked| (parked.0, parked.1),
                );
                let (environment, context) = service.environment(now_ms, seed, self.caller, thread);
                parked.inspect(|(.., earlier)| environment.handles.print_after(earlier));
                let body = |txn: &mut _| {
                    operations::run(txn, &environment, &context, &mut Forks::default(), ops)
                };
                let reply = if asked.dry_run {
                    store.dry_run(options, body).and_then(|run| dry_run::reply(run, &environment))
                } else {
                    committer.run_list(service, options, body).map(Reply::Txn)
                };
                let is_settling = reply.is_err() && committer.committed.is_some();
                if is_settling
                    || matches!(reply, Err(stm::Error::WouldWait | stm::Error::Suspended { .. }))
                {
                    self.parked_with = Some((now_ms, seed, Arc::clone(&environment.handles)));
                }
                operations::with_output(reply, &environment, &context, ops, None)
            }
            put @ Action::Put { key, value } => committer.write(service, options, |txn| {
                let mut records = PutRecords::new(&service.idempotency);
                if self.shared_key.as_ref().map_or(Ok(true), |it| records.add(txn, it, put))? {
                    UserKeys::of(txn).put(key, value)?;
                }
                records.store(txn)
            }),
            Action::Delete { key } => {
                committer.write(service, options, |txn| UserKeys::of(txn).delete(key))
            }
            // Only the get of an overdue key comes this far.
            Action::Get { key } => Ok(Reply::Value(
                store.transact_with(options, |txn| UserKeys::of(txn).get(key))?.value,
            )),
            Action::GetWithETag { key } => {
                let found = store.transact_with(options, |txn| etag::get(txn, key, thread))?;
                Ok(Reply::ValueWithETag(found.value))
            }
            Action::WriteIf { key, value, precondition } => {
                committer.write(service, options, |txn| {
                    etag::write_if(txn, key, value.as_ref(), precondition, thread)
                })
            }
            Action::PutExpiring { key, value, expiry, precondition } => {
                let now_ms = service.clock.now_ms();
                committer.write(service, options, |txn| {
                    etag::require(txn, key, precondition.as_deref(), thread)?;
                    UserKeys::of(txn).put_expiring(key, value, *expiry, now_ms)
                })
            }
            Action::Patch { key, patch, precondition } => {
                committer.write(service, options, |txn| {
                    etag::require(txn, key, precondition.as_deref(), thread)?;
                    operations::patch::apply(txn, key, patch, limits, thread)
                })
            }
            Action::PutModule { name, source } => {
                let (_, context) = service.environment(0, 0, self.caller, thread);
                let put = |txn: &mut _| modules.put(txn, name, source, Some(&context), thread);
                Ok(modules::reply(&committer.run(service, options, put)?.result))
            }
            Action::DeleteModule { name } => {
                committer.write(service, options, |txn| modules::delete(txn, name))
            }
            Action::Forget { idempotency_keys } => {
                service.idempotency.forget(idempotency_keys, options).map(|()| Reply::Done)
            }
            Action::Scan(scan) => {
                let gauge = service.memory.gauge;
                let page =
                    |txn: &mut _| operations::page(txn, scan, usize::MAX, limits, gauge, thread);
                Ok(operations::page_reply(scan, store.transact_with(options, page)?.value))
            }
            Action::GetModule { name } => {
                let source = store.transact_with(options, |txn| modules::source(txn, name))?;
                Ok(Reply::Source(source.value))
            }
            Action::ListModules => {
                let (_, context) = service.environment(0, 0, self.caller, thread);
                let list = |txn: &mut _| modules.list(txn, &context, thread);
                Ok(Reply::Modules(store.transact_with(options, list)?.value))
            }
            _ => Err(stm::Error::abort(Error::bad_request("this server has no such request"))),
        }
    }

    fn start_over(&mut self) {
        self.committer.committed = None;
    }

    fn is_stale(&self) -> bool {
        self.is_stale
    }

    fn procedure(&self) -> Option<&str> {
        let Action::Txn { ops, .. } = &self.action else { return None };
        if let [Op::Call { function, .. }] = &ops[..] { Some(function) } else { None }
    }

    fn describe(&self) -> Option<String> {
        match &self.action {
            Action::Txn { ops, .. } => Some(operations::describe(ops)),
            Action::Scan(_) | Action::ListModules => Some("scan".into()),
            _ => None,
        }
    }
}

impl Committer {
    /// Commits a `body` that gives a result for each operation.
    fn run_list(
        &mut self,
        service: &Service,
        options: &stm::Options,
        mut body: impl FnMut(&mut Txn<Packed>) -> stm::Result<Vec<Value>>,
    ) -> stm::Result<TxnReply> {
        // Only a record needs the results as one value, which takes two copies of them.
        if self.keyed.is_none() {
            let done = service.store.resume_or_transact(options, body)?;
            let (version, stats) = (done.version, to_proto_stats(done.stats));
            return Ok(TxnReply { results: done.value, version, stats });
        }
        let Outcome { result, version, stats } =
            self.run(service, options, |txn| body(txn).map(Value::from))?;
        Ok(TxnReply { results: result.as_array().unwrap_or_default().to_vec(), version, stats })
    }

    /// Commits a `body` that has no result.
    fn write(
        &mut self,
        service: &Service,
        options: &stm::Options,
        mut body: impl FnMut(&mut Txn<Packed>) -> stm::Result<()>,
    ) -> stm::Result<Reply> {
        self.run(service, options, |txn| body(txn).map(|()| Value::Null)).map(|_| Reply::Done)
    }

    /// Commits `body`, unless an earlier copy of the request has done so.
    fn run(
        &mut self,
        Service { store, idempotency, .. }: &Service,
        options: &stm::Options,
        mut body: impl FnMut(&mut Txn<Packed>) -> stm::Result<Value>,
    ) -> stm::Result<Outcome> {
        enum Run {
            First(Value),
            Repeat(Outcome),
        }
        let Some(keyed) = &self.keyed else {
            let done = store.resume_or_transact(options, body)?;
            return Ok(Outcome::new(done.value, done.version, done.stats));
        };
        if let Some(outcome) = &self.committed {
            return idempotency.settle(keyed, outcome.clone(), options);
        }
        let run = store.resume_or_transact(options, |txn| {
            if let Some(earlier) = keyed.look_up(txn)? {
                return Ok(Run::Repeat(earlier));
            }
            let result = body(txn)?;
            keyed.record_at_commit(txn, result.clone())?;
            Ok(Run::First(result))
        })?;
        match run.value {
            Run::Repeat(earlier) => Ok(earlier),
            Run::First(result) => {
                let outcome = self.committed.insert(Outcome::new(result, run.version, run.stats));
                idempotency.settle(keyed, outcome.clone(), options)
            }
        }
    }
}
