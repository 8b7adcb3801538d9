//! Pauses between attempts.

use std::time::Duration;

const FIRST_CEILING: Duration = Duration::from_millis(1);
const LAST_CEILING: Duration = Duration::from_millis(250);

/// No pause after the first failure, then ever longer ones. They are random, so that clients that
/// failed together do not try again together.
#[derive(Default)]
pub(crate) struct Backoff {
    ceiling: Duration,
}

impl Backoff {
    pub async fn pause(&mut self) {
        if !self.ceiling.is_zero() {
            tokio::time::sleep(self.ceiling.mul_f64(fastrand::f64())).await;
        }
        self.ceiling = (self.ceiling * 2).clamp(FIRST_CEILING, LAST_CEILING);
    }
}
