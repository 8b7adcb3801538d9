//! What a transaction waits for, in a form that a task can await.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::memory::{Claim, WakerId};

/// Another transaction's reservation, from [`Control::take_obstacle`](crate::Control::take_obstacle).
///
/// It is ready once the reservation is released. It knows of no deadline, and holds no thread.
#[must_use]
pub struct Obstacle {
    claim: Arc<Claim>,
    waker: Option<WakerId>,
}

impl Obstacle {
    pub(crate) fn new(claim: Arc<Claim>) -> Self {
        Self { claim, waker: None }
    }
}

impl Future for Obstacle {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self { claim, waker } = self.get_mut();
        claim.poll_released(waker, context.waker())
    }
}

impl Drop for Obstacle {
    fn drop(&mut self) {
        self.waker.into_iter().for_each(|waker| self.claim.forget_waker(waker));
    }
}

impl fmt::Debug for Obstacle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Obstacle").finish_non_exhaustive()
    }
}
