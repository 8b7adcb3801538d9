//! Answers a request on this node if it can, and with `no_leader` if it cannot.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tinedb_cluster::{ChangeError, Fate};
use tinedb_proto::class::Class;
use tinedb_proto::{Action, Error, ErrorCode, Reply, Result, quote};

use super::no_leader;
use super::route::{Journey, Need, lost_txn};
use crate::heap::is_small_request;
use crate::service::Answer;

/// Later than any request ends.
pub(super) const NEVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);

impl Journey {
    /// Starts a write that is one whole transaction, if this node leads.
    pub(super) fn start_at_once(&self) -> Option<Answer> {
        let is_plain = self.need == Need::Leader
            && Class::of(&self.request.action).open_id.is_none()
            && !self.is_begin()
            && !matches!(
                self.request.action,
                Action::RemoveMember { .. } | Action::TransferLeader { .. }
            );
        (is_plain && self.service.takes_writes())
            .then(|| self.service.answer_here(self.request.clone(), self.caller, self.started))
    }

    /// Waits for `answer`, and passes on to it what becomes of the client.
    pub(super) async fn finish(&self, answer: Answer) -> Result<Reply> {
        let inner = answer.attendance().cloned();
        let relay = async {
            if let Some(inner) = inner {
                tokio::select! {
                    () = inner.first_wait() => self.attendance.note_wait(),
                    _ = self.attendance.absence() => {}
                }
                inner.end(self.attendance.absence().await);
            }
            std::future::pending::<()>().await;
        };
        let hung_up = async {
            tokio::select! {
                biased;
                () = relay => {}
                _ = self.canceller.interrupt(self.started + NEVER) => {}
            }
        };
        answer.wait_or_cancel(hung_up).await
    }

    fn is_begin(&self) -> bool {
        matches!(self.request.action, Action::Begin(_) | Action::BeginBulk { .. })
    }

    async fn run(&self) -> Result<Reply> {
        let (request, caller, started) = (self.request.clone(), self.caller, self.started);
        let answer = if is_small_request(&request) {
            self.service.answer_here(request, caller, started)
        } else {
            let service = Arc::clone(&self.service);
            Box::pin(self.service.run_codec(move || service.answer_here(request, caller, started)))
                .await
        };
        self.finish(answer).await
    }

    async fn pass_barrier(&self, give_up_at: Instant) -> Result<()> {
        let cluster = self.service.node();
        let deadline = give_up_at.min(Instant::now() + 2 * cluster.election_timeout());
        cluster.pass_barrier(deadline).await.then_some(()).ok_or_else(no_leader)
    }

    pub(super) async fn run_here(&self, give_up_at: Instant) -> Result<Reply> {
        let (service, cluster) = (&*self.service, self.service.node());
        match self.need {
            Need::Nothing => self.run().await,
            Need::Holder(_) => self.run_in_txn(give_up_at).await,
            Need::Barrier if cluster.disk_failure().is_some() && !cluster.is_leading() => {
                Err(no_leader())
            }
            Need::Barrier => {
                self.pass_barrier(give_up_at).await?;
                // An open transaction cannot run again, so it must begin where nothing is overdue.
                if self.is_begin() && !cluster.is_leading() && !service.sees_sweep().await {
                    return Err(no_leader());
                }
                self.run().await
            }
            Need::Leader => Box::pin(self.run_as_leader(give_up_at)).await,
        }
    }

    async fn run_as_leader(&self, give_up_at: Instant) -> Result<Reply> {
        let cluster = self.service.node();
        if !cluster.is_leading() {
            return Err(no_leader());
        }
        if let Some(failure) = cluster.disk_failure() {
            if cluster.view().members.iter().filter(|member| member.is_voter).count() > 1 {
                return Err(no_leader());
            }
            let message = format!("the only voter's disk takes no writes: {failure}");
            return Err(Error::new(ErrorCode::StorageFailed, message));
        }
        let needs_log =
            !matches!(self.request.action, Action::TransferLeader { .. } | Action::Rollback { .. });
        if needs_log && cluster.is_stalled() {
            return Err(no_leader());
        }
        let (node, changed) = match &self.request.action {
            Action::RemoveMember { node } => (node, cluster.remove(node).await),
            Action::TransferLeader { node } => (node, cluster.transfer(node).await),
            action if Class::of(action).open_id.is_some() => {
                return self.run_in_txn(give_up_at).await;
            }
            _ => {
                if self.is_begin() {
                    self.pass_barrier(give_up_at).await?;
                }
                return self.run().await;
            }
        };
        changed.map(|()| Reply::Done).map_err(|error| match error {
            ChangeError::NotLeader => no_leader(),
            ChangeError::NoSuchNode => {
                Error::new(ErrorCode::NotFound, format!("no member is called {}", quote(node)))
            }
            ChangeError::Refused(cause) => Error::bad_request(cause),
            ChangeError::Unconfirmed => Error::new(
                ErrorCode::OutcomeUnknown,
                "no majority confirmed the change, which may still take effect; see `tinedb cluster`",
            ),
        })
    }

    async fn run_in_txn(&self, give_up_at: Instant) -> Result<Reply> {
        let (service, cluster) = (&*self.service, self.service.node());
        let id = Class::of(&self.request.action).open_id.unwrap_or_default();
        let missing = service.open.find(id).err().map(|error| error.code);
        let is_foreign = missing == Some(ErrorCode::NotFound);
        match self.request.action {
            Action::Commit { .. } if self.need == Need::Leader => {}
            Action::Rollback { .. } if is_foreign => return Err(service.open.ended()),
            _ if is_foreign => return Err(lost_txn()),
            _ => return self.run().await,
        }
        if missing.is_none() {
            match self.run().await {
                Err(error) if error.code == ErrorCode::NoLeader => return Err(lost_txn()),
                Err(error) if error.code == ErrorCode::TxnExpired => {}
                reply => return reply,
            }
        }
        // To hear that its transaction has ended tells a resent commit that it never committed. So
        // any earlier copy must have met its fate, on this leader or on one before it.
        let version = service.store.version();
        let is_settled = service.await_fate(version).await == Fate::Committed
            && self.pass_barrier(give_up_at).await.is_ok()
            && cluster.is_in_own_epoch(version);
        if !is_settled {
            return Err(no_leader());
        }
        match self.run().await {
            // Without a record, nobody knows whether the last leader committed it.
            Err(error) if is_foreign && error.code == ErrorCode::NotFound => {
                Err(if self.request.idempotency_key.is_some() {
                    lost_txn()
                } else {
                    service.open.ended()
                })
            }
            reply => reply,
        }
    }
}
