//! What a node does for as long as Raft says that it leads: begin an epoch, and propose its groups.

use std::sync::Arc;
use std::time::Duration;

use openraft::rt::WatchReceiver;
use tokio::sync::mpsc;

use crate::node::Node;
use crate::replica::Command;
use crate::types::{Step, Vote, random_id};

const RETRY_PAUSE: Duration = Duration::from_millis(10);

pub(crate) async fn run(node: Arc<Node>) {
    loop {
        let Some(vote) = until(&node, |lead| lead.is_some()).await.flatten() else { return };
        tokio::select! {
            () = lead(&node) => {}
            _ = until(&node, |lead| lead != Some(vote)) => {}
        }
        node.replica.tell(Command::StepDown);
    }
}

/// Waits until the vote by which this node leads, if it does, is as wanted. `None` if Raft has stopped.
async fn until(node: &Node, is_wanted: impl Fn(Option<Vote>) -> bool) -> Option<Option<Vote>> {
    let mut metrics = node.raft.server_metrics();
    loop {
        let lead = {
            let now = metrics.borrow_watched();
            (now.state.is_leader() && now.vote.is_committed()).then_some(now.vote)
        };
        if is_wanted(lead) {
            return Some(lead);
        }
        metrics.changed().await.ok()?;
    }
}

/// Ends when the replica gives up the epoch.
async fn lead(node: &Node) {
    let (nonce, (pieces, mut queue)) = (random_id(), mpsc::unbounded_channel());
    node.replica.tell(Command::Lead { nonce, pieces });
    propose(node, Step::Begin { nonce }).await;
    while let Some(piece) = queue.recv().await {
        propose(node, Step::Piece(piece)).await;
    }
}

/// Raft refuses entries while the lease has lapsed, and takes them again when it returns. Proposing
/// a piece twice is harmless, since its second copy does not fit.
async fn propose(node: &Node, step: Step) {
    while node.raft.client_write(step.clone()).await.is_err() {
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
