//! What a transport gets back for a request.

use std::pin::Pin;

use tinedb_proto::{Error, ErrorCode, Reply, Result};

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
        Self::Later(Pending { reply: Box::pin(reply), canceller, waits: Waits::Untimed })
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
        let Self::Later(Pending { mut reply, canceller: Some(canceller), .. }) = self else {
            return self.wait().await;
        };
        tokio::select! {
            biased;
            reply = &mut reply => return reply,
            () = hung_up => canceller.cancel(),
        }
        reply.await
    }
}
