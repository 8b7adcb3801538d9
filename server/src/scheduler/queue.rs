//! The bounded queue in front of the store's workers.
//!
//! The store's own queue has no bound and nothing leaves it early. So what goes into it is only a
//! slot, and whoever empties the slot first owns the work: the worker to run it, or the request to
//! withdraw it at its deadline.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tinedb_proto::Value;
use tinedb_stm::{Control, Error, Store};
use tokio::sync::{Semaphore, oneshot};

use super::registry::Registry;
use super::{Stop, catch_panic};
use crate::scheduler::tuning::Gate;

pub(super) struct Queue {
    store: Store<Value>,
    gate: Arc<Gate>,
    registry: Arc<Registry>,
    places: Arc<Semaphore>,
    length: usize,
}

/// Withdraws the work, if no worker has taken it, when the request ends for any reason.
struct Slot<W>(Arc<Mutex<Option<W>>>);

impl<W> Slot<W> {
    fn withdraw(&self) -> bool {
        let work = self.0.lock().take();
        work.is_some()
    }
}

impl<W> Drop for Slot<W> {
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl Queue {
    pub(super) fn new(
        store: Store<Value>,
        gate: Arc<Gate>,
        registry: Arc<Registry>,
        length: usize,
    ) -> Self {
        let places = Arc::new(Semaphore::new(length.min(Semaphore::MAX_PERMITS)));
        Self { store, gate, registry, places, length }
    }

    /// Whether work would start at once. The futures of an open transaction can hold every worker
    /// while the registry is empty.
    pub(super) fn is_clear(&self) -> bool {
        self.registry.is_empty() && self.store.has_free_worker()
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.places.available_permits() <= self.length / 2
    }

    /// Runs `work` on a worker. Once it has started, it is up to `work` to end on time.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        procedure: String,
        control: Control,
        deadline: Instant,
        work: impl FnOnce() -> T + Send + 'static,
        has_committed: fn(&T) -> bool,
    ) -> Result<T, Stop> {
        let place = Arc::clone(&self.places).try_acquire_owned().map_err(|_| Stop::QueueFull)?;
        let registration = self.registry.add(procedure, control);
        let ticket = self.gate.enter();
        let txn = Arc::clone(&registration.txn);
        let (sender, mut outcome) = oneshot::channel();

        let slot = Slot(Arc::new(Mutex::new(Some(move || {
            drop(place);
            registration.txn.mark_running();
            let outcome = catch_panic(work);
            ticket.leave(outcome.as_ref().is_ok_and(has_committed));
            drop(registration);
            _ = sender.send(outcome);
        }))));
        let shared = Arc::clone(&slot.0);
        self.store.spawn(move || {
            let work = shared.lock().take();
            if let Some(work) = work {
                work();
            }
        });

        let interrupt = tokio::select! {
            outcome = &mut outcome => return Ok(outcome.map_err(|_| Error::Cancelled)??),
            () = tokio::time::sleep_until(deadline.into()) => Error::Timeout,
            () = txn.cancelled() => Error::Cancelled,
        };
        if slot.withdraw() {
            return Err(interrupt.into());
        }
        // It is running and may yet commit, so only its own outcome is true.
        Ok(outcome.await.map_err(|_| Error::Cancelled)??)
    }
}
