//! The time that deadlines and `txn.now()` go by.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;

/// The system's clock may be set while a task sleeps, so the task looks at it this often.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

/// The system's clock, or for tests one that moves only when it is told to. Clones share their time.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<watch::Sender<u64>>>);

impl Clock {
    /// A clock that stands at `now_ms` until [`Clock::advance`] is called.
    pub fn manual(now_ms: u64) -> Self {
        Self(Some(Arc::new(watch::Sender::new(now_ms))))
    }

    /// Moves a manual clock forward.
    ///
    /// # Panics
    /// On the system's clock.
    pub fn advance(&self, by: Duration) {
        let manual = self.0.as_ref().expect("only a manual clock can be advanced");
        manual.send_modify(|now_ms| *now_ms += by.as_millis() as u64);
    }

    /// The time in Unix milliseconds.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        match &self.0 {
            Some(manual) => *manual.borrow(),
            None => SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |since| since.as_secs() * 1000 + u64::from(since.subsec_millis())),
        }
    }

    /// Waits until the time is `time_ms` or later.
    pub(crate) async fn reaches(&self, time_ms: u64) {
        self.reaches_looking_every(LONGEST_SLEEP, time_ms).await;
    }

    /// Like `reaches`, but it may take a `period` to notice that the system's clock was set.
    pub(crate) async fn reaches_looking_every(&self, period: Duration, time_ms: u64) {
        if let Some(manual) = &self.0 {
            _ = manual.subscribe().wait_for(|now_ms| *now_ms >= time_ms).await;
        }
        while let Some(left_ms @ 1..) = time_ms.checked_sub(self.now_ms()) {
            tokio::time::sleep(Duration::from_millis(left_ms).min(period)).await;
        }
    }
}
