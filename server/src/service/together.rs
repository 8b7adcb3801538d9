//! Commits several puts that arrived together as one transaction.
//!
//! Most of a put's cost is its commit, which takes a turn with every other core. Requests that are in
//! flight at the same time may take effect in any order, so they may also take effect at one instant.

use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::class::Length;
use tinedb_proto::{Action, Options, Reply, Request};
use tinedb_script::UserKeys;
use tinedb_stm::{self as stm, Control, Txn};

use super::calls::Call;
use super::cluster::Fallback;
use super::life::{Life, Runnable, Terms};
use super::{Answer, Service, Stopwatch};
use crate::config::access::Caller;
use crate::keyspace::idempotency::PutRecords;
use crate::scheduler::Thread;

/// Each is an [`Action::Put`], and no two have the same key.
struct Puts(Vec<Request>);

impl Service {
    /// Starts on puts of different keys, and gives the answer to all of them. Unless all succeed at
    /// the first attempt, it gives them back, to be submitted one by one.
    pub(crate) fn submit_puts(
        self: &Arc<Self>,
        puts: Vec<Request>,
        caller: Caller,
        stopwatch: &mut Stopwatch,
    ) -> Result<Answer, Vec<Request>> {
        let is_refused = |put: &Request| put.is_stale() || self.check(put, caller).is_err();
        if !self.takes_writes() || !caller.may_write() || puts.iter().any(is_refused) {
            return Err(puts);
        }
        let timer = stopwatch.start(&puts[0].action).shared_by(puts.len());
        let call = Call::new(timer, &puts[0].action);
        let (options, deadline) = self.engine_options(&Options::new(), timer.started);
        let (control, length) = (Control::new(), Length::Short);
        let terms = Terms { options, control, deadline, length, is_urgent_writer: false };
        let fallback =
            self.cluster.get().map(|_| Fallback::new(self, &puts, caller, timer.started));
        let mut answer =
            Life::new(Puts(puts), terms).start_if_it_commits(self).map_err(|it| it.0)?;
        if let Some(fallback) = fallback {
            answer = fallback.behind(answer, Arc::clone(self));
        }
        Ok(self.record(call, answer, stopwatch))
    }
}

impl Puts {
    fn run(&self, txn: &mut Txn<Packed>, service: &Service) -> stm::Result<()> {
        let mut records = PutRecords::new(&service.idempotency);
        for Request { action, idempotency_key, .. } in &self.0 {
            let Action::Put { key, value } = action else { unreachable!("only puts are grouped") };
            if idempotency_key.as_ref().map_or(Ok(true), |it| records.add(txn, it, action))? {
                UserKeys::of(txn).put(key, value)?;
            }
        }
        records.store(txn)
    }
}

impl Runnable for Puts {
    fn attempt(
        &mut self,
        service: &Service,
        options: &stm::Options,
        _: Thread,
    ) -> stm::Result<Reply> {
        service.store.transact_with(options, |txn| self.run(txn, service)).map(|_| Reply::Done)
    }

    fn describe(&self) -> Option<String> {
        None
    }
}
