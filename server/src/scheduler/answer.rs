//! What an I/O thread gets back for a request.

use std::pin::Pin;

use tinedb_proto::{Error, ErrorCode, Reply, Result};

/// Most requests are answered before `submit` returns, and cost no task and no boxed future.
pub(crate) enum Answer {
    Now(Result<Reply>),
    /// Dropping the future means that the client has gone.
    Later(Pin<Box<dyn Future<Output = Result<Reply>> + Send>>),
}

impl Answer {
    pub(crate) fn later(reply: impl Future<Output = Result<Reply>> + Send + 'static) -> Self {
        Self::Later(Box::pin(reply))
    }

    /// Like `later`, but the work goes on when the answer is dropped.
    pub(crate) fn regardless(reply: impl Future<Output = Result<Reply>> + Send + 'static) -> Self {
        let task = tokio::spawn(reply);
        Self::later(async {
            task.await.map_err(|lost| Error::new(ErrorCode::Internal, lost.to_string()))?
        })
    }

    pub(crate) async fn wait(self) -> Result<Reply> {
        match self {
            Self::Now(reply) => reply,
            Self::Later(reply) => reply.await,
        }
    }
}
