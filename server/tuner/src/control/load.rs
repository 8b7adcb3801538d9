//! How many long transactions are in flight, and whether that is enough to learn from.

/// The share of recent time with two or more in flight, above which the load becomes steady and
/// below which it stops being so. From a standing start that takes 0.46 s, and back 0.07 s.
const STEADY_ABOVE: f64 = 0.9;
const LIGHT_BELOW: f64 = 0.7;
const RECENT_SECONDS: f64 = 0.2;

/// What a long transaction did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// It came in. It may have to wait before it runs.
    Arrived,
    /// It committed and left.
    Committed,
    /// It left without a commit.
    Failed,
}

/// Running totals. The difference between two readings describes the time between them.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    /// Stands still while nothing is in flight, so that idle time is in no measurement.
    pub seconds: f64,
    pub commits: u64,
    /// The integral of the number in flight.
    transaction_seconds: f64,
}

impl Totals {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            seconds: self.seconds - earlier.seconds,
            commits: self.commits - earlier.commits,
            transaction_seconds: self.transaction_seconds - earlier.transaction_seconds,
        }
    }

    pub fn throughput(self) -> f64 {
        self.commits as f64 / self.seconds.max(1e-9)
    }

    pub fn mean_in_flight(self) -> f64 {
        self.transaction_seconds / self.seconds.max(1e-9)
    }
}

#[derive(Default)]
pub(super) struct Load {
    pub now_seconds: f64,
    pub totals: Totals,
    /// Running or waiting.
    pub in_flight: usize,
    pub is_steady: bool,
    pressure: f64,
    top_level: usize,
    /// Inferred from `top_level`, which it exceeds for a while after that is lowered.
    running: usize,
}

impl Load {
    /// A time in the past counts as the present.
    pub fn advance(&mut self, now_seconds: f64) {
        let elapsed = (now_seconds - self.now_seconds).max(0.0);
        self.now_seconds += elapsed;
        if self.in_flight > 0 {
            self.totals.seconds += elapsed;
            self.totals.transaction_seconds += elapsed * self.in_flight as f64;
        }
        let target = if self.in_flight >= 2 { 1.0 } else { 0.0 };
        self.pressure = target + (self.pressure - target) * (-elapsed / RECENT_SECONDS).exp();
        self.is_steady = self.pressure > if self.is_steady { LIGHT_BELOW } else { STEADY_ABOVE };
    }

    pub fn count(&mut self, event: Event) {
        if event == Event::Arrived {
            self.in_flight += 1;
        } else {
            self.in_flight = self.in_flight.saturating_sub(1);
            self.running = self.running.saturating_sub(1);
        }
        self.totals.commits += u64::from(event == Event::Committed);
        self.admit(self.top_level);
    }

    pub fn admit(&mut self, top_level: usize) {
        self.top_level = top_level;
        self.running = self.running.max(self.in_flight.min(top_level));
    }

    /// Whether more are running than the setting allows, having started under an earlier one.
    pub fn is_draining(&self) -> bool {
        self.running > self.top_level
    }
}
