//! Checks a request, and hands it to the part of the service that answers its kind.

use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::class::Class;
use tinedb_proto::{Action, Error, Reply, Request, Result};
use tinedb_script::UserKeys;
use tinedb_stm as stm;

use super::calls::{Call, LateCall};
use super::{Answer, Service, Stopwatch, one_shot};
use crate::config::access::Caller;
use crate::keyspace::system::Space;

/// How many idempotency records there may be while memory is far over its limit.
const RECORDS_PAST_CEILING: i64 = 10_000;

impl Service {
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
        // For the transports' test that a panic fails only its own request.
        #[cfg(test)]
        assert!(!matches!(&request.action, Action::Put { key, .. } if key.as_str() == "planted"));
        let timer = stopwatch.start(&request.action);
        let call = Call::new(timer, &request.action);
        self.record(call, self.dispatch(request, caller, timer.started), stopwatch)
    }

    /// Has `call` counted and timed when `answer` is ready.
    #[inline]
    pub(super) fn record(
        self: &Arc<Self>,
        call: Call,
        answer: Answer,
        stopwatch: &mut Stopwatch,
    ) -> Answer {
        match answer {
            Answer::Now(reply) => {
                stopwatch.stop(call.timer);
                self.calls.record(&call, reply.as_ref().err(), stopwatch.now, Default::default);
                Answer::Now(reply)
            }
            Answer::Later(mut pending) => {
                stopwatch.look();
                let (service, left) = (Arc::clone(self), stopwatch.now);
                let (reply, waits) = (pending.reply, std::mem::take(&mut pending.waits));
                let mut call = LateCall { service, call: Some(call), waits, left };
                pending.reply = Box::pin(async move {
                    let reply = reply.await;
                    call.end(&reply);
                    reply
                });
                Answer::Later(pending)
            }
        }
    }

    fn dispatch(
        self: &Arc<Self>,
        mut request: Request,
        caller: Caller,
        started: Instant,
    ) -> Answer {
        match caller.confine(&mut request).and_then(|()| confine_if_stale(&mut request)) {
            Err(error) => self.refuse(&request, caller, error),
            Ok(()) if self.cluster.get().is_some() => self.route(request, caller, started),
            Ok(()) => self.answer_here(request, caller, started),
        }
    }

    #[cold]
    fn refuse(self: &Arc<Self>, request: &Request, caller: Caller, error: Error) -> Answer {
        if let Some(id) = Class::of(&request.action).open_id {
            self.abandon_anywhere(id, caller);
        }
        Answer::Now(Err(error))
    }

    /// Runs a request that is confined to its caller's rights, whatever a cluster may need first.
    #[inline]
    pub(super) fn answer_here(
        self: &Arc<Self>,
        request: Request,
        caller: Caller,
        started: Instant,
    ) -> Answer {
        if let Err(error) = self.check(&request, caller) {
            return self.refuse(&request, caller, error);
        }
        let is_stale = self.cluster.get().is_some() && request.is_stale();
        let Request { action, idempotency_key, .. } = request;
        match action {
            Action::Get { ref key }
                if let Ok(value) =
                    UserKeys::get_newest(&self.store, key, || self.clock.now_ms()) =>
            {
                Answer::Now(Ok(Reply::Value(value)))
            }
            Action::Begin(options) if is_stale => {
                let (options, deadline) = self.engine_options(&options, started);
                Answer::Now(self.begin_stale(options, deadline, caller, false))
            }
            Action::BeginBulk { .. } if is_stale => {
                let deadline = started + self.bulk_timeout;
                Answer::Now(self.begin_stale(stm::Options::new(), deadline, caller, true))
            }
            Action::Begin(options) => self
                .begin_without_overdue(self.deadline(&options, started), move |service, now_ms| {
                    service.begin(&options, caller, started, now_ms)
                }),
            Action::BeginBulk { read_only } => {
                let deadline = started + self.bulk_timeout;
                self.begin_without_overdue(deadline, move |service, _| {
                    service.begin_bulk(read_only, caller, deadline)
                })
            }
            Action::ReadModules { id, start } => self.read_modules(&id, start),
            Action::WriteModule { id, name, source } => self.write_module(&id, name, source),
            Action::Ops { id, ops } => self.run_ops(&id, ops),
            Action::ScanOpen { id, scan } => self.scan_open(&id, scan),
            Action::Commit { id } => self.commit(id, idempotency_key),
            Action::Rollback { id } => self.rollback(&id),
            // A transport starts any that is small enough to decode in place.
            Action::Watch(_) | Action::Live { .. } => Answer::Now(Err(Error::bad_request(
                "the request of a watch or a live procedure may have at most 64 KiB",
            ))),
            Action::GetCluster | Action::RemoveMember { .. } | Action::TransferLeader { .. } => {
                // A node never runs the last two here, and a single server refuses all three.
                Answer::Now(self.describe_cluster())
            }
            Action::GetTuning => Arc::clone(self).tune(None),
            Action::SetTuning(change) => Arc::clone(self).tune(Some(change)),
            action => one_shot::start(self, action, idempotency_key, caller, is_stale, started),
        }
    }

    fn tune(self: Arc<Self>, change: Option<tinedb_proto::TuningSetting>) -> Answer {
        Answer::later(async move { self.tuning.answer(change).await })
    }

    pub(super) fn check(&self, request: &Request, caller: Caller) -> Result<()> {
        if !caller.may_write()
            && let Some(id) = Class::of(&request.action).open_id
        {
            self.open.check_owner(id, caller)?;
        }
        // A delete is allowed at any level of memory, but its record must not grow without end.
        if request.idempotency_key.is_some()
            && self.memory.gauge.is_past_ceiling()
            && self.derived.count(Space::Idempotency) > RECORDS_PAST_CEILING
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
}

/// What may be old must not be written upon, so a stale request has a reader's rights.
#[inline]
fn confine_if_stale(request: &mut Request) -> Result<()> {
    if !request.is_stale() || Class::of(&request.action).open_id.is_some() {
        return Ok(());
    }
    let refusal = |_| Error::bad_request("a request with the consistency `stale` cannot write");
    Caller::Reader(0).confine(request).map_err(refusal)
}
