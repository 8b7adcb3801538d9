//! Checks a request, and hands it to the part of the service that answers its kind.

use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::{Action, Error, Reply, Request, Result};
use tinedb_stm::{self as stm, Control};

use super::{Service, durable, one_shot};
use crate::config::access::Caller;
use crate::scheduler::Answer;
use crate::service::metrics::Stopwatch;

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
