//! What an I/O thread gets back for a request, and whether it can send that on by itself.

use std::pin::Pin;

use tinedb_proto::{Error, ErrorCode, Reply, Result, Value};

/// The most that an I/O thread decodes or encodes at once: a fraction of a millisecond's work.
pub(crate) const SMALL_BYTES: usize = 64 << 10;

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

/// Whether `reply` is quick enough to encode on an I/O thread. Finding out is quick too.
pub(crate) fn is_small(reply: &Result<Reply>) -> bool {
    fn fit<'v>(mut values: impl Iterator<Item = (usize, &'v Value)>) -> bool {
        let room = values.try_fold(SMALL_BYTES, |room, (extra_bytes, value)| {
            room.checked_sub(extra_bytes + value.json_bytes(room)?)
        });
        room.is_some()
    }
    match reply {
        Ok(Reply::Value(value)) => fit(value.iter().map(|value| (0, value))),
        Ok(Reply::Page(page)) => fit(page.items.iter().map(|item| (item.key.len(), &item.value))),
        Ok(Reply::Txn(txn)) => fit(txn.results.iter().map(|result| (1, result))),
        Ok(Reply::Results(results)) => fit(results.iter().map(|result| (1, result))),
        Ok(_) => true,
        Err(error) => fit(error.value.iter().map(|value| (0, value))),
    }
}
