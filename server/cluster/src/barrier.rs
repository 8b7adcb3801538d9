//! The read barrier: once a request has passed it, this node has applied every commit that was
//! acknowledged anywhere before the request came. All requests that wait share the next round.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::ReadPolicy;
use tokio::sync::Notify;

use crate::node::Node;
use crate::peers::{Call, Traffic};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct Barrier {
    wanted: Notify,
    ended: Notify,
    /// The numbers of the last round that started, and of the last that succeeded.
    started: AtomicU64,
    passed: AtomicU64,
}

impl Barrier {
    /// Waits for as long as it takes.
    pub async fn pass(&self) {
        // A round that is under way may have asked the leader too early.
        let needed = self.started.load(SeqCst) + 1;
        loop {
            let ended = self.ended.notified();
            if self.passed.load(SeqCst) >= needed {
                return;
            }
            self.wanted.notify_one();
            ended.await;
        }
    }
}

pub(crate) async fn run(node: Arc<Node>) {
    let barrier = &node.barrier;
    loop {
        barrier.wanted.notified().await;
        let round = barrier.started.fetch_add(1, SeqCst) + 1;
        let mut views = node.view.subscribe();
        let has_passed = tokio::select! {
            passed = catch_up(&node) => passed.is_some(),
            _ = views.changed() => false,
        };
        if has_passed {
            barrier.passed.store(round, SeqCst);
        } else {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        barrier.ended.notify_waiters();
    }
}

async fn catch_up(node: &Node) -> Option<()> {
    let view = node.view();
    let leader = view.member(view.leader?)?;
    let entries: u64 = if leader.id == node.id {
        node.confirm_lead().await.ok()?
    } else {
        let link = node.peers.link(leader.id, Traffic::Control, || leader.peer());
        link.call(&Call::ReadIndex).await.ok()?
    };
    loop {
        let changed = node.progress.changed.notified();
        if node.progress.applied_entries.load(SeqCst) >= entries {
            return Some(());
        }
        changed.await;
    }
}

impl Node {
    /// Has a majority confirm that this node leads, and gives how many entries are committed. No
    /// clock is trusted for that.
    pub async fn confirm_lead(&self) -> Result<u64, String> {
        let confirmed = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await;
        confirmed.map(|it| it.read_log_id().index() + 1).map_err(|error| error.to_string())
    }
}
