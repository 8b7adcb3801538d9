//! What a request on a node does about a key that is overdue by that node's clock.

use std::time::{Duration, Instant};

use tinedb_stm::Due;

use crate::service::Service;

const LOOK_PERIOD: Duration = Duration::from_millis(2);

impl Service {
    /// Whether the leader's sweep soon deletes, on this follower, all that is overdue now.
    pub(super) async fn sees_sweep(&self) -> bool {
        let now_ms = self.clock.now_ms();
        let ends = Instant::now() + self.node().election_timeout() / 2;
        while self.expiry.is_behind(now_ms) {
            if Instant::now() >= ends {
                return false;
            }
            tokio::time::sleep(LOOK_PERIOD).await;
        }
        true
    }

    /// A follower waits a moment for the leader's sweep to delete the key, and gives false if it does
    /// not, as when their clocks differ. Then the leader is to be asked.
    pub(in crate::service) async fn sees_expiry(&self, overdue: &Due, all: bool) -> bool {
        let cluster = self.node();
        let (now_ms, ends) = (self.clock.now_ms(), Instant::now() + cluster.election_timeout() / 2);
        loop {
            let (is_gone, is_late) = (self.expiry.is_gone(overdue), Instant::now() >= ends);
            if is_late || (is_gone && !(all && self.expiry.is_behind(now_ms))) {
                return is_gone;
            }
            tokio::time::sleep(LOOK_PERIOD).await;
        }
    }
}
