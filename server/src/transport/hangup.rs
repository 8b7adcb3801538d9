//! What becomes of a connection's requests when its client has stopped sending.
//!
//! A client that has gone looks the same as one that has only shut down its sending side and still
//! waits. So each request gets a moment to finish and is then cancelled, and either way it is answered.
//! One that waits for a change gets no such moment, in which it might take a job for nobody.

use std::sync::Arc;
use std::time::Duration;

use tinedb_proto::{Error, ErrorCode, Reply, Result};
use tokio::sync::SetOnce;

use crate::service::{Absence, Answer};

const GRACE: Duration = Duration::from_millis(250);

/// Clones share the event.
#[derive(Clone, Default)]
pub(super) struct Hangup(Arc<SetOnce<()>>);

impl Hangup {
    pub(super) fn signal(&self) {
        _ = self.0.set(());
    }

    pub(super) async fn happened(&self) {
        self.0.wait().await;
    }

    pub(super) async fn await_reply(&self, answer: Answer) -> Result<Reply> {
        let (mut is_cancelled, attendance) = (false, answer.attendance().cloned());
        let grace_ends = async {
            self.happened().await;
            attendance.inspect(|attendance| attendance.end(Absence::Left));
            // Boxed, so that the requests of an open connection take no room for a timer.
            Box::pin(tokio::time::sleep(GRACE)).await;
            is_cancelled = true;
        };
        match answer.wait_or_cancel(grace_ends).await {
            Err(error) if is_cancelled && error.code == ErrorCode::Cancelled => Err(Error::new(
                ErrorCode::Cancelled,
                "the transaction was cancelled because its client closed the sending side of the \
                 connection; keep that open until the reply, or send an idempotency key",
            )),
            reply => reply,
        }
    }
}
