//! Stops speculation in a run whose futures keep conflicting, and tries it again ever more rarely.

/// This many stale runs in a row start a pause.
const MISSES_BEFORE_PAUSE: u32 = 3;
const FIRST_PAUSE_FUTURES: u32 = 4;
const LONGEST_PAUSE_FUTURES: u32 = 1024;

#[derive(Default)]
pub(super) struct Throttle {
    misses: u32,
    last_pause_futures: u32,
    pause_left: u32,
}

impl Throttle {
    /// Whether futures must run one at a time, in order.
    pub fn is_paused(&self) -> bool {
        self.pause_left > 0
    }

    /// A future that ran ahead of its turn proved stale.
    pub fn miss(&mut self) {
        self.misses += 1;
        if self.misses >= MISSES_BEFORE_PAUSE && !self.is_paused() {
            self.last_pause_futures =
                (2 * self.last_pause_futures).clamp(FIRST_PAUSE_FUTURES, LONGEST_PAUSE_FUTURES);
            self.pause_left = self.last_pause_futures;
        }
    }

    /// A future was placed. One that had run ahead of its turn shows that speculation pays again.
    pub fn placed(&mut self, ran_ahead: bool) {
        if ran_ahead {
            *self = Self::default();
        } else {
            self.pause_left = self.pause_left.saturating_sub(1);
        }
    }
}
