//! The bounded queue in front of the store's workers.
//!
//! The store's own queue has no bound and nothing leaves it early. So what goes into it is only a
//! slot, and whoever empties the slot first owns the work: the worker to run it, or the request to
//! withdraw it at its deadline.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tinedb_packed::Packed;
use tinedb_stm::{self as stm, Error, Store};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{Canceller, catch_panic, overloaded};

pub(crate) struct WorkerQueue {
    store: Store<Packed>,
    seats: Arc<Semaphore>,
    length: usize,
}

/// The right to wait in the queue.
pub(crate) struct Seat(OwnedSemaphorePermit);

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

impl WorkerQueue {
    pub(super) fn new(store: Store<Packed>, length: usize) -> Self {
        let seats = Arc::new(Semaphore::new(length.min(Semaphore::MAX_PERMITS)));
        Self { store, seats, length }
    }

    pub(super) fn has_free_worker(&self) -> bool {
        self.store.has_free_worker()
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.seats.available_permits() <= self.length / 2
    }

    pub(crate) fn take_seat(&self) -> stm::Result<Seat> {
        Arc::clone(&self.seats).try_acquire_owned().map(Seat).map_err(|_| {
            overloaded(
                "too many long transactions are waiting for a worker; send this one again later, \
                 or raise `tinedb serve --max-queued-txns`",
            )
        })
    }

    /// Runs `work` on a worker, unless the deadline or a cancellation comes first. Once it has
    /// started, it is up to `work` to end on time. The caller must hold a pass of the tuner's gate.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        Seat(seat): Seat,
        canceller: &Canceller,
        deadline: Instant,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> stm::Result<T> {
        let (sender, mut outcome) = oneshot::channel();
        let slot = Slot(Arc::new(Mutex::new(Some(move || {
            drop(seat);
            _ = sender.send(catch_panic(work));
        }))));
        let shared = Arc::clone(&slot.0);
        self.store.spawn(move || {
            let work = shared.lock().take();
            if let Some(work) = work {
                work();
            }
        });

        let interrupt = tokio::select! {
            outcome = &mut outcome => return outcome.map_err(|_| Error::Cancelled)?,
            interrupt = canceller.interrupt(deadline) => interrupt,
        };
        if slot.withdraw() {
            return Err(interrupt);
        }
        // It is running and may yet commit, so only its own outcome is true.
        outcome.await.map_err(|_| Error::Cancelled)?
    }
}
