//! Starts the sweeps of what has expired. Requests check expiry for themselves, so a late sweep
//! changes no answer.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use super::Service;
use crate::keyspace::system::Space;

/// A sweep looks at every record, so this is also how often each is looked at in its life.
const SWEEPS_PER_LIFETIME: u32 = 8;
const SHORTEST_PERIOD: Duration = Duration::from_millis(20);
/// An abandoned transaction holds a snapshot and may have a deadline of its own.
const LONGEST_OPEN_PERIOD: Duration = Duration::from_secs(1);
const PAGES_PERIOD: Duration = Duration::from_millis(250);

impl Service {
    /// Starts the sweeps. They stop when the set is dropped.
    pub(crate) fn start_sweeping(self: &Arc<Self>) -> JoinSet<()> {
        let period = |lifetime: Duration| (lifetime / SWEEPS_PER_LIFETIME).max(SHORTEST_PERIOD);
        let limits = &self.limits;
        let mut sweeps = JoinSet::new();
        sweeps.spawn(Arc::clone(&self.expiry).keep_sweeping());
        sweeps.spawn(repeat(self, period(limits.idle_time).min(LONGEST_OPEN_PERIOD), |service| {
            service.open.end_expired();
            Ok(())
        }));
        sweeps.spawn(repeat(self, period(limits.idempotency_time), |service| {
            service.sweep(Space::Idempotency)
        }));
        sweeps.spawn(repeat(self, period(limits.detached_time), |service| {
            service.sweep(Space::Detached)
        }));
        sweeps.spawn(repeat(self, super::watches::TENDING_PERIOD, |service| {
            service.tend_history();
            Ok(())
        }));
        sweeps.spawn(repeat(self, PAGES_PERIOD, |_| {
            crate::heap::tend_pages();
            Ok(())
        }));
        sweeps
    }

    fn sweep(&self, space: Space) -> tinedb_stm::Result<()> {
        if !self.store.is_writable() {
            return Ok(());
        }
        space.sweep(&self.store, self.clock.now_ms())
    }
}

fn repeat(
    service: &Arc<Service>,
    period: Duration,
    sweep: fn(&Service) -> tinedb_stm::Result<()>,
) -> impl Future<Output = ()> + use<> {
    let service = Arc::clone(service);
    async move {
        loop {
            tokio::time::sleep(period).await;
            crate::heap::release_own_pages();
            let service = Arc::clone(&service);
            if let Ok(Err(error)) = tokio::task::spawn_blocking(move || sweep(&service)).await {
                tracing::warn!(%error, "a sweep of expired records failed");
            }
        }
    }
}
