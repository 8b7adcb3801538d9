//! The part of a request's life in which its outcome is held until what it rests on is durable.

use std::sync::Arc;

use tinedb_cluster::Fate;
use tinedb_proto::Reply;
use tinedb_stm as stm;

use super::{Life, Runnable, State, Wait, reply_to};
use crate::scheduler::Canceller;
use crate::service::calls::Waits;
use crate::service::{Answer, Service, cluster};
use crate::storage::Storage;

impl<R: Runnable> Life<R> {
    /// Decides whether the outcome of the last attempt may be told yet.
    #[inline]
    pub(super) fn conclude(&mut self, service: &Service, outcome: stm::Result<Reply>) -> State {
        (self.listing, self.waiting) = (None, None);
        match (&service.storage, service.cluster.get()) {
            (None, None) => reply_to(outcome),
            (Some(storage), _) => self.hold_for_log(service, storage, outcome),
            (None, Some(_)) => match cluster::version_to_confirm(service, &self.terms, &outcome) {
                Some(version) => State::AwaitDurable { version, outcome },
                None if matches!(outcome, Err(stm::Error::Unwritable)) => {
                    State::Reply(Err(cluster::no_leader()))
                }
                None => reply_to(outcome),
            },
        }
    }

    #[inline]
    fn hold_for_log(
        &mut self,
        service: &Service,
        storage: &Storage,
        outcome: stm::Result<Reply>,
    ) -> State {
        let version = match outcome {
            Err(stm::Error::Unwritable) => {
                return self.start_over(storage, 0, State::AwaitWritable);
            }
            // A conflict tells of a rival's commit, which the client's next try has to see.
            Err(stm::Error::Conflict) => service.store.version(),
            _ => self.terms.control.version(),
        };
        // If the control still has the lost version, this attempt read no commit at all.
        if service.is_durable(version) || self.lost_version == Some(version) {
            reply_to(outcome.map(|reply| service.with_lasting_version(reply)))
        } else {
            State::AwaitDurable { version, outcome }
        }
    }

    /// Takes `AwaitDurable` for a request that has committed at its first attempt, as most writes do.
    /// Thousands may be waiting, so only one whose commit is lost gets the whole state machine.
    pub(super) fn answer_commit(
        self,
        service: Arc<Service>,
        version: u64,
        reply: Reply,
        outlives_client: bool,
    ) -> Answer {
        let for_client = (!outlives_client).then(|| Canceller::new(self.terms.control.clone()));
        let canceller = for_client.clone();
        let reply = async move {
            if service.await_fate(version).await == Fate::Committed {
                return Ok(service.with_lasting_version(reply));
            }
            let canceller = canceller.unwrap_or_else(|| Canceller::new(self.terms.control.clone()));
            let state = State::AwaitDurable { version, outcome: Ok(reply) };
            Box::pin(self.go_on(service, canceller, state)).await
        };
        Answer::cancellable(for_client, reply)
            .with_waits(Waits::OnlyLog)
            .committed_at(Some(version))
    }

    /// A failure has written nothing, so its wait ends at the deadline. A commit cannot be taken
    /// back, so only its fate can end its wait.
    pub(super) async fn await_durable(
        &mut self,
        service: &Service,
        version: u64,
        outcome: stm::Result<Reply>,
    ) -> State {
        let Self { terms, .. } = self;
        // What a node wrote may still commit, even if the request has failed since.
        let may_commit = service.storage.is_none() && terms.control.has_written();
        let fate = if outcome.is_ok() || may_commit {
            service.await_fate(version).await
        } else {
            let fate = tokio::time::timeout_at(terms.deadline.into(), service.await_fate(version));
            let Ok(fate) = Box::pin(fate).await else { return reply_to(Err(stm::Error::Timeout)) };
            fate
        };
        let Some(storage) = &service.storage else {
            return State::Reply(cluster::confirm(service, terms, version, fate, outcome).await);
        };
        match fate {
            Fate::Committed => reply_to(outcome.map(|reply| service.with_lasting_version(reply))),
            // A writer is now refused. A reader goes on with what is left, however often it comes so
            // late that it meets the next writes to be lost.
            Fate::Lost => {
                self.lost_version.take_if(|_| !self.terms.control.has_written());
                self.start_over(storage, version, self.first_state())
            }
            Fate::Unknown => unreachable!("a log decides every commit"),
        }
    }

    pub(super) async fn await_writable(
        &mut self,
        service: &Service,
        canceller: &Canceller,
    ) -> State {
        let storage = service.storage.as_ref().expect("only a log pauses after a failure");
        tokio::select! {
            biased;
            () = storage.writable() => self.first_state(),
            interrupt = canceller.interrupt(self.terms.deadline) => reply_to(Err(interrupt)),
        }
    }

    /// Decides what follows when the deletion of an overdue key did not become durable.
    pub(super) fn after_failed_expiry(&mut self, service: &Service, again: State) -> State {
        match (&service.storage, service.cluster.get()) {
            (Some(storage), _) => self.start_over(storage, 0, State::AwaitWritable),
            (None, Some(_)) => State::Reply(Err(cluster::no_leader())),
            (None, None) => again,
        }
    }

    /// Goes on at `next` after the first failure of the log, which may have been another's doing.
    fn start_over(&mut self, storage: &Storage, lost_version: u64, next: State) -> State {
        if self.lost_version.replace(lost_version).is_some() {
            return State::Reply(Err(storage.failure()));
        }
        self.request.start_over();
        next
    }
}

pub(super) fn end_of_large_append(service: &Arc<Service>) -> Option<Wait> {
    let version = service.storage.as_ref()?.large_append()?;
    let service = Arc::clone(service);
    Some(Box::pin(async move { _ = service.await_fate(version).await }))
}
