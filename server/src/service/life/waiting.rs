//! The part of a request's life in which it waits for a change.
//!
//! The engine says whom to wake and in which order. A request that is woken has the *turn*: those
//! that want the same sleep on until its next run has ended.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode};
use tinedb_stm::{self as stm, Seniority, Waiter};
use tokio::sync::oneshot;

use super::{Life, Runnable, State, reply_to};
use crate::scheduler::{Canceller, Progress};
use crate::service::seats::Seat;
use crate::service::{Attendance, Service, cluster};

/// A run that leaves its I/O thread keeps the turn for this long. It may be slow, and the others
/// may want something else of the same keys.
const LONGEST_TURN: Duration = Duration::from_millis(50);
/// A wait until a time that has passed would spin, so it pauses for longer each time, up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(128);
/// Thousands may wait for a time, so they seldom look whether the system's clock has been set.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// What a request holds from its first wait to its last run.
pub(super) struct Waiting {
    seniority: Seniority,
    registration: Registration,
    pause: Duration,
    _seat: Seat,
}

enum Registration {
    Own(Waiter<Packed>),
    /// A task drops the waiter when this is dropped, or after `LONGEST_TURN`.
    Lent {
        _end: oneshot::Sender<()>,
    },
}

impl Waiting {
    /// Says that the next run does not follow at once.
    pub(super) fn limit_turn(&mut self, service: &Service) {
        if matches!(self.registration, Registration::Lent { .. }) {
            return;
        }
        let (end, ended) = oneshot::channel();
        let own = std::mem::replace(&mut self.registration, Registration::Lent { _end: end });
        service.scheduler.runtime.spawn(async move {
            _ = tokio::time::timeout(LONGEST_TURN, ended).await;
            drop(own);
        });
    }

    async fn until_due(&mut self, service: &Service, until_ms: Option<u64>) {
        let Self { registration: Registration::Own(waiter), pause, .. } = self else {
            unreachable!("a wait begins with a registration");
        };
        let time_comes = async {
            match until_ms {
                None => std::future::pending().await,
                Some(until_ms) if until_ms > service.clock.now_ms() => {
                    service.clock.reaches_looking_every(LONGEST_SLEEP, until_ms).await;
                }
                Some(_) => {
                    *pause = (2 * *pause).clamp(Duration::from_millis(1), LONGEST_PAUSE);
                    tokio::time::sleep(*pause).await;
                }
            }
        };
        tokio::select! {
            biased;
            // A wait that is already over still counts against the task's turn on its thread.
            () = tokio::task::coop::cooperative(waiter) => {
                service.seats.wakeups.fetch_add(1, Relaxed);
            }
            () = time_comes => {}
        }
    }
}

impl<R: Runnable> Life<R> {
    /// Registers what the last attempt read, which lets go of its snapshot.
    #[cold]
    pub(super) fn begin_wait(&mut self, service: &Service, until_ms: Option<u64>) -> State {
        let Some(reads) = self.terms.control.take_reads() else {
            return self.conclude(service, Err(stm::Error::Waiting { until_ms }));
        };
        let waiters = service.store.waiters();
        match &mut self.waiting {
            // It is back in its place before it passes the turn on.
            Some(waiting) => {
                let waiter = waiters.register(reads, Some(waiting.seniority));
                waiting.registration = Registration::Own(waiter);
            }
            None => {
                let _seat = match service.take_seat(&service.seats.waiters) {
                    Ok(seat) => seat,
                    Err(refusal) => return State::Reply(Err(refusal)),
                };
                let waiter = waiters.register(reads, None);
                let (seniority, pause) = (waiter.seniority(), Duration::ZERO);
                let registration = Registration::Own(waiter);
                self.waiting = Some(Box::new(Waiting { seniority, registration, pause, _seat }));
            }
        }
        State::Waiting { until_ms }
    }

    pub(super) async fn wait_for_change(
        &mut self,
        service: &Service,
        canceller: &Canceller,
        until_ms: Option<u64>,
    ) -> State {
        self.list(service, canceller, Progress::Waiting);
        self.attendance.iter().for_each(Attendance::note_wait);
        let (next, is_stale) = (self.first_state(), self.request.is_stale());
        let waiting = self.waiting.as_mut().expect("`begin_wait` came first");
        let attendance = self.attendance.as_ref().unwrap_or(&service.seats.server);
        tokio::select! {
            biased;
            // On a node, routing excuses any other request.
            error = service.seats.server.ended() => {
                State::Reply(Err(if is_stale { cluster::stopping() } else { error }))
            }
            error = attendance.ended() => State::Reply(Err(error)),
            interrupt = canceller.interrupt(self.terms.deadline) => match interrupt {
                stm::Error::Timeout => State::Reply(Err(timed_out())),
                interrupt => reply_to(Err(interrupt)),
            },
            () = waiting.until_due(service, until_ms) => {
                // Keys have expired meanwhile, and the new run must not see them.
                self.terms.options = self.terms.options.clone().now(service.clock.now_ms());
                self.overdue_keys = 0;
                next
            }
        }
    }
}

fn timed_out() -> Error {
    let message = "the transaction timed out while it waited for a change; nothing was written, so \
                   send it again, or raise timeout_ms or --txn-timeout";
    Error::new(ErrorCode::Timeout, message)
}
