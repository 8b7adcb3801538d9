//! Notices that commits are pending and the log does not move on, so that no request needs a timer.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::node::Node;

/// How many election time-outs a request waits for a majority.
pub(crate) const PATIENCE_TIMEOUTS: u32 = 10;
const LOOKS_PER_TIMEOUT: u32 = 2;

pub(crate) async fn run(node: Arc<Node>, has_pending_commits: impl Fn() -> bool) {
    let (progress, mut last_applied, mut quiet_looks) = (&node.progress, 0, 0_u32);
    loop {
        tokio::time::sleep(node.election_timeout / LOOKS_PER_TIMEOUT).await;
        let applied = progress.applied_entries.load(SeqCst);
        let is_quiet = std::mem::replace(&mut last_applied, applied) == applied
            && !progress.is_encoding.load(SeqCst)
            && has_pending_commits();
        quiet_looks = if is_quiet { quiet_looks.saturating_add(1) } else { 0 };
        let is_stalled = quiet_looks > PATIENCE_TIMEOUTS * LOOKS_PER_TIMEOUT;
        if is_stalled != progress.is_stalled.swap(is_stalled, SeqCst) {
            progress.changed.notify_waiters();
        }
    }
}
