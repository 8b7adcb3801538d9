//! What a transport gets back for a request.

use std::pin::Pin;

use futures_util::FutureExt;
use tinedb_proto::{Error, ErrorCode, Reply, Result};

use super::attendance::{Attendance, LeaveOnDrop};
use super::calls::Waits;
use crate::scheduler::Canceller;

/// Most requests are answered before `submit` returns, and cost no task and no boxed future.
pub(crate) enum Answer {
    Now(Result<Reply>),
    Later(Pending),
}

/// A reply that is still to come. Dropping it means that the client has gone.
pub(crate) struct Pending {
    pub(super) reply: Pin<Box<dyn Future<Output = Result<Reply>> + Send>>,
    /// `None` if the request runs to its end whatever its client does.
    pub(super) canceller: Option<Canceller>,
    pub(super) waits: Waits,
    /// `None` if the request cannot come to wait for a change.
    pub(super) attendance: Option<LeaveOnDrop>,
    commit: Option<u64>,
}

impl Answer {
    pub(crate) fn later(reply: impl Future<Output = Result<Reply>> + Send + 'static) -> Self {
        Self::cancellable(None, reply)
    }

    /// Like `later`, and [`Answer::wait_or_cancel`] stops the work through `canceller`.
    pub(super) fn cancellable(
        canceller: Option<Canceller>,
        reply: impl Future<Output = Result<Reply>> + Send + 'static,
    ) -> Self {
        let (reply, waits) = (Box::pin(reply), Waits::Untimed);
        Self::Later(Pending { reply, canceller, waits, attendance: None, commit: None })
    }

    /// Says that the request may wait for a change while `attendance` lasts.
    pub(super) fn attended(mut self, attendance: Option<Attendance>) -> Self {
        if let Self::Later(pending) = &mut self {
            pending.attendance = attendance.map(LeaveOnDrop);
        }
        self
    }

    /// What a transport ends when nobody is to get the result of a wait.
    pub(crate) fn attendance(&self) -> Option<&Attendance> {
        let Self::Later(pending) = self else { return None };
        pending.attendance.as_ref().map(|guard| &guard.0)
    }

    /// Says what [`Answer::commit`] is to give.
    pub(super) fn committed_at(mut self, commit: Option<u64>) -> Self {
        if let Self::Later(pending) = &mut self {
            pending.commit = commit;
        }
        self
    }

    /// The version of the request's commit, if the reply only waits for that to be durable. Until
    /// then the answer has nothing to do, and so need not be awaited.
    pub(crate) fn commit(&self) -> Option<u64> {
        let Self::Later(pending) = self else { return None };
        pending.commit
    }

    /// Becomes `Now` if the reply is ready. Any other answer stays as it is.
    pub(crate) fn resolve_if_ready(&mut self) {
        if let Self::Later(pending) = self
            && let Some(reply) = pending.reply.as_mut().now_or_never()
        {
            *self = Self::Now(reply);
        }
    }

    /// Says where the request notes what it waits for.
    pub(super) fn with_waits(mut self, waits: Waits) -> Self {
        if let Self::Later(pending) = &mut self {
            pending.waits = waits;
        }
        self
    }

    /// Like `later`, but the work goes on when the answer is dropped.
    pub(super) fn regardless(reply: impl Future<Output = Result<Reply>> + Send + 'static) -> Self {
        let task = tokio::spawn(reply);
        Self::later(async {
            task.await.map_err(|lost| Error::new(ErrorCode::Internal, lost.to_string()))?
        })
    }

    pub(crate) async fn wait(self) -> Result<Reply> {
        match self {
            Self::Now(reply) => reply,
            Self::Later(pending) => pending.reply.await,
        }
    }

    /// Like `wait`, but cancels the request once `hung_up` completes, unless it has an idempotency
    /// key. The reply is still the true one: `cancelled`, or the outcome if that came first.
    pub(crate) async fn wait_or_cancel(self, hung_up: impl Future<Output = ()>) -> Result<Reply> {
        let mut pending = match self {
            Self::Now(reply) => return reply,
            Self::Later(pending) => pending,
        };
        if pending.canceller.is_some() || pending.attendance.is_some() {
            tokio::select! {
                biased;
                reply = &mut pending.reply => return reply,
                () = hung_up => pending.canceller.iter().for_each(Canceller::cancel),
            }
        }
        pending.reply.await
    }
}
