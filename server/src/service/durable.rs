//! Holds back a one-request transaction's answer until the log has all that it rests on.
//!
//! Such a transaction runs on commits that may not be on disk yet, so that a hot key can commit many
//! times in one sync. Its answer, even an error, would tell of those commits.

use std::sync::Arc;

use tinedb_proto::{ErrorCode, Reply, Result};
use tinedb_stm::Control;

use crate::scheduler::Answer;
use crate::storage::Storage;

/// Calls `start`, and once more if a failure of the log that was not its own got in the way.
pub(super) fn hold(
    storage: &Arc<Storage>,
    start: impl Fn(Control) -> Answer + Send + 'static,
) -> Answer {
    let control = Control::new();
    let first = match start(control.clone()) {
        Answer::Now(reply) if !is_refusal(&reply) && storage.is_durable(control.version()) => {
            return Answer::Now(reply);
        }
        first => first,
    };
    let storage = Arc::clone(storage);
    Answer::later(async move {
        let reply = first.wait().await;
        if is_refusal(&reply) {
            // The cause may be gone, and only a write can find that out.
            storage.writable().await;
        } else if storage.durable(control.version()).await.is_ok() {
            return reply;
        }
        // What it read was undone. A reader now succeeds on what is left, and a writer is refused.
        let control = Control::new();
        let reply = start(control.clone()).wait().await;
        if is_refusal(&reply) {
            return Err(storage.failure());
        }
        storage.durable(control.version()).await.and(reply)
    })
}

fn is_refusal(reply: &Result<Reply>) -> bool {
    reply.as_ref().is_err_and(|error| error.code == ErrorCode::StorageFailed)
}
