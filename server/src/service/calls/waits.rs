//! What a request has waited for, and how long.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tinedb_proto::Waited;

use super::in_ms;

/// What keeps a request from running.
#[derive(Clone, Copy)]
pub(in crate::service) enum Cause {
    Queue,
    Reservation,
    Log,
    Change,
    Detached,
}

/// Only a request that is slow anyway pays for an allocation and for reading the clock.
#[derive(Clone, Default)]
pub(in crate::service) enum Waits {
    #[default]
    Untimed,
    /// It has run, and all the rest of its time is the log's.
    OnlyLog,
    Timed(Arc<Mutex<Ledger>>),
}

#[derive(Clone, Default)]
pub(in crate::service) struct Ledger {
    ended: [Duration; Cause::Detached as usize + 1],
    current: Option<(Cause, Instant)>,
}

impl Ledger {
    fn enter(&mut self, next: Option<Cause>, now: Instant) {
        if let Some((cause, since)) = self.current {
            self.ended[cause as usize] += now - since;
        }
        self.current = next.map(|cause| (cause, now));
    }
}

impl Waits {
    pub(in crate::service) fn timed() -> Self {
        Self::Timed(Arc::default())
    }

    /// Ends the current wait. From now on the request waits for `cause`, or with `None` it runs.
    #[inline]
    pub(in crate::service) fn enter(&self, cause: Option<Cause>) {
        if let Self::Timed(ledger) = self {
            ledger.lock().enter(cause, Instant::now());
        }
    }

    /// The waits of a request that left its first thread at `left`, and was answered at `ended`.
    pub(super) fn sum(&self, left: Instant, ended: Instant) -> Waited {
        let mut ledger = match self {
            Self::Untimed => Ledger::default(),
            Self::OnlyLog => Ledger { current: Some((Cause::Log, left)), ..Ledger::default() },
            Self::Timed(ledger) => ledger.lock().clone(),
        };
        ledger.enter(None, ended);
        let time_of = |cause: Cause| in_ms(ledger.ended[cause as usize]);
        let mut waited = Waited::default();
        waited.queue_ms = time_of(Cause::Queue);
        waited.reservation_ms = time_of(Cause::Reservation);
        waited.log_ms = time_of(Cause::Log);
        waited.change_ms = time_of(Cause::Change);
        waited.detached_ms = time_of(Cause::Detached);
        waited
    }
}
