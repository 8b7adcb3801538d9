//! What a transport may ask of the service, besides submitting a request.

use std::sync::Arc;
use std::time::Duration;

use tinedb_proto::{ErrorCode, Limits};

use super::{Service, Stopwatch};
use crate::heap::Heap;
use crate::keyspace::compaction::Compactor;
use crate::scheduler::LongTxn;

impl Service {
    pub(crate) fn limits(&self) -> &Limits {
        &self.limits
    }

    /// How long a client may stall in sending a request or in taking a reply.
    pub(crate) fn client_timeout(&self) -> Duration {
        self.client_timeout
    }

    /// The memory limit, against which a transport's large buffers count.
    pub(crate) fn memory(&self) -> &Arc<Heap> {
        &self.memory
    }

    /// Says that requests for `keys` are about to be submitted, which changes nothing but speed.
    pub(crate) fn prefetch(&self, keys: &[&str]) {
        self.store.prefetch(keys);
    }

    /// Decodes a large request or encodes a large reply, away from the I/O threads.
    pub(crate) async fn run_codec<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        self.scheduler.run_codec(work).await
    }

    /// The long transactions that are queued or running, oldest first.
    pub(crate) fn long_txns(&self) -> Vec<Arc<LongTxn>> {
        self.scheduler.long_txns.list()
    }

    /// Starts moving values out of sparse pages whenever that is needed, until the result is dropped.
    pub(crate) fn start_compacting(&self) -> std::io::Result<Compactor> {
        Compactor::start(self.store.clone(), self.memory.gauge)
    }

    pub(crate) fn has_idempotency_record(&self, key: &str) -> bool {
        self.idempotency.has_record(key)
    }

    pub(crate) fn stopwatch(&self) -> Stopwatch<'_> {
        self.metrics.stopwatch()
    }

    pub(crate) fn count_error(&self, code: ErrorCode) {
        self.metrics.count_error(code);
    }

    /// All metrics, in Prometheus's text format.
    pub(crate) fn render_metrics(&self) -> prometheus::Result<String> {
        let of_node = self.cluster.get().map(super::cluster::render_metrics).transpose()?;
        let text = self.metrics.render(&self.readings())? + &self.calls.render_metrics();
        Ok(text + &of_node.unwrap_or_default())
    }
}
