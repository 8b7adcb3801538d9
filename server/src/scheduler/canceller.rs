//! Cancels a transaction, whether it is running, queued or parked.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tinedb_stm::{Control, Error};
use tokio::sync::Notify;

use super::drop_elsewhere;

/// A transaction's [`Control`], which only a running transaction polls, and a way to wake the task
/// of one that waits.
#[derive(Clone)]
pub(crate) struct Canceller(Arc<Shared>);

struct Shared {
    control: Control,
    cancelled: Notify,
    /// Whether the control keeps the work of a long transaction, which cancelling frees.
    keeps_long_work: AtomicBool,
}

/// Cancels when it is dropped, unless it is disarmed first.
pub(crate) struct CancelOnDrop(Option<Canceller>);

impl Canceller {
    pub(crate) fn new(control: Control) -> Self {
        Self(Arc::new(Shared { control, cancelled: Notify::new(), keeps_long_work: false.into() }))
    }

    pub(crate) fn control(&self) -> &Control {
        &self.0.control
    }

    /// Fails the transaction and undoes its writes, unless it commits first.
    pub(crate) fn cancel(&self) {
        if self.0.keeps_long_work.swap(false, Relaxed) {
            drop_elsewhere(self.on_drop());
            return;
        }
        self.0.control.cancel();
        self.0.cancelled.notify_one();
    }

    pub(crate) fn on_drop(&self) -> CancelOnDrop {
        CancelOnDrop(Some(self.clone()))
    }

    /// While this is set, cancelling is itself long work, and moves off the caller's thread.
    pub(crate) fn set_keeps_long_work(&self, keeps_long_work: bool) {
        self.0.keeps_long_work.store(keeps_long_work, Relaxed);
    }

    /// Ends when the transaction has to stop waiting, and says why.
    pub(crate) async fn interrupt(&self, deadline: Instant) -> Error {
        // An earlier wait may have taken the notification.
        if self.0.control.is_cancelled() {
            return Error::Cancelled;
        }
        tokio::select! {
            () = tokio::time::sleep_until(deadline.into()) => Error::Timeout,
            () = self.0.cancelled.notified() => Error::Cancelled,
        }
    }
}

impl CancelOnDrop {
    pub(crate) fn disarm(mut self) {
        self.0 = None;
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.iter().for_each(Canceller::cancel);
    }
}
