//! Searches on a live load.
//!
//! ```text
//!            steady load            search ends
//!  waiting ---------------> searching -----------> watching
//!  (lookout) <-------------- (window)               (watch)
//!     ^       light load                               |
//!     +------------------------------------------------+ the workload shifts
//! ```

mod allotment;
mod cusum;
mod load;
mod lookout;
mod watch;
mod window;

use std::time::Duration;

pub use allotment::Allotment;
pub use load::Event;

use crate::search::{Phase, Sample, Search, Strategy};
use crate::space::{Setting, Space};
use allotment::Rule;
use load::Load;
use lookout::{Lookout, Sighting};
use watch::Watch;
use window::{Measurement, Plan, Window};

const SEARCH_ROUND_SECONDS: f64 = 0.04;
/// A setting with less than this share of the best throughput needs no exact figure.
const HOPELESS_SHARE: f64 = 0.5;
/// Two stable measurements of one setting that differ by this factor are of different workloads.
const CONTRADICTION: f64 = 1.6;
/// A search that has waited longer than this for its load to return starts over.
const MAX_PAUSE_SECONDS: f64 = 30.0;

enum State {
    Fixed(Setting),
    Waiting,
    Searching(Sighting),
    Watching(Box<Watch>),
}

/// Finds and keeps the best [`Setting`] for a stream of long transactions.
///
/// Tell it of every [`Event`], call [`tick`](Self::tick) every few milliseconds, and after each
/// tick apply its [`allotment`](Self::allotment). Times count from any fixed origin.
pub struct Tuner {
    space: Space,
    strategy: Strategy,
    random: fastrand::Rng,
    state: State,
    load: Load,
    lookout: Lookout,
    search: Search,
    /// One for each sample of `search`.
    measurements: Vec<Measurement>,
    last_sample_seconds: f64,
    sequential_throughput: f64,
    /// The setting being measured. There is one only under a steady load.
    window: Option<(Setting, Window)>,
}

impl Tuner {
    /// A tuner that waits for a load.
    pub fn new(space: Space, strategy: Strategy, seed: u64) -> Self {
        let mut load = Load::default();
        load.admit(space.workers());
        Self {
            space,
            strategy,
            random: fastrand::Rng::with_seed(seed),
            state: State::Waiting,
            load,
            lookout: Lookout::default(),
            search: Search::new(space, strategy, seed),
            measurements: Vec::new(),
            last_sample_seconds: 0.0,
            sequential_throughput: 0.0,
            window: None,
        }
    }

    /// Notes an event. This is cheap, and decides nothing.
    pub fn observe(&mut self, time: Duration, event: Event) {
        self.load.advance(time.as_secs_f64());
        self.load.count(event);
        if let (Event::Committed, Some((_, window))) = (event, &mut self.window) {
            window.count_commit(&self.load);
        }
    }

    /// Decides what to do next. When a window of a search ends, that takes milliseconds.
    pub fn tick(&mut self, now: Duration) {
        self.load.advance(now.as_secs_f64());
        if let State::Waiting = self.state {
            self.look_for_load();
        } else if !self.load.is_steady {
            self.pause();
        } else if let Some(limit) = self.exceeded_backlog_limit() {
            self.restart();
            self.lookout.load_was_too_light(&self.load, limit.min(self.space.workers()));
        } else if let Some((setting, window)) = &mut self.window
            && let Some(measurement) = window.tick(&self.load)
        {
            let setting = *setting;
            self.window = None;
            self.record(setting, measurement);
        }
        if self.window.is_none() && self.load.is_steady {
            self.window = self.next_window();
        }
        self.load.admit(self.allotment().setting(usize::MAX).top_level);
    }

    /// Forgets every sample and searches again, once the load allows.
    pub fn restart(&mut self) {
        self.forget_samples();
        (self.state, self.lookout, self.window) = (State::Waiting, Lookout::default(), None);
    }

    /// Holds a setting until [`restart`](Self::restart).
    ///
    /// # Panics
    /// If the setting is not in the space.
    pub fn fix(&mut self, setting: Setting) {
        assert!(self.space.contains(setting), "{setting} is outside {:?}", self.space);
        (self.state, self.window) = (State::Fixed(setting), None);
    }

    /// What to apply until the next tick.
    pub fn allotment(&self) -> Allotment {
        let rule = match (&self.state, &self.window) {
            (State::Fixed(setting), _) => Rule::Fixed(*setting),
            (_, Some((setting, _))) => Rule::Measuring(*setting),
            (_, None) => Rule::Sharing { known_best: self.choice() },
        };
        Allotment { space: self.space, rule }
    }

    /// The fixed setting, or the one that the search settled on.
    pub fn choice(&self) -> Option<Setting> {
        match &self.state {
            State::Fixed(setting) => Some(*setting),
            State::Watching(watch) => Some(watch.choice),
            State::Waiting | State::Searching(_) => None,
        }
    }

    /// Whether it holds a setting that it was given.
    pub fn is_fixed(&self) -> bool {
        matches!(self.state, State::Fixed(_))
    }

    /// [`Phase::Idle`] while it waits for a load, and when fixed.
    pub fn phase(&self) -> Phase {
        match self.state {
            State::Fixed(_) | State::Waiting => Phase::Idle,
            State::Searching(_) | State::Watching(_) => self.search.phase(),
        }
    }

    /// The measurements of the latest search, oldest first.
    pub fn samples(&self) -> &[Sample] {
        self.search.samples()
    }

    /// Whether ticks can stop until the next event.
    pub fn is_at_rest(&self) -> bool {
        self.load.in_flight == 0 && !self.load.is_steady && self.window.is_none()
    }

    fn look_for_load(&mut self) {
        let starts_over = self.load.now_seconds - self.last_sample_seconds > MAX_PAUSE_SECONDS;
        if starts_over {
            self.lookout.forget_sightings();
        }
        let Some(sighting) = self.lookout.tick(&self.load, self.space.workers()) else { return };
        if starts_over {
            self.forget_samples();
        }
        // No setting beats (1, 1) by much more than the number of workers.
        let lower_bound = sighting.throughput / self.space.workers() as f64;
        self.sequential_throughput = self.sequential_throughput.max(lower_bound);
        self.state = State::Searching(sighting);
    }

    fn pause(&mut self) {
        self.window = None;
        match &mut self.state {
            State::Searching(_) => {
                self.lookout.window_was_cut_short(&self.load);
                self.state = State::Waiting;
            }
            State::Watching(watch) => watch.interrupt(),
            State::Fixed(_) | State::Waiting => {}
        }
    }

    fn exceeded_backlog_limit(&self) -> Option<usize> {
        let State::Searching(sighting) = &self.state else { return None };
        sighting.backlog_limit.filter(|&limit| self.load.in_flight > limit)
    }

    fn next_window(&self) -> Option<(Setting, Window)> {
        let best = self.measurements.iter().map(|earlier| earlier.throughput).fold(0.0, f64::max);
        let plan = |setting: Setting| Plan {
            top_level: setting.top_level,
            min_round_seconds: SEARCH_ROUND_SECONDS,
            sequential_throughput: self.sequential_throughput,
            hopeless_throughput: HOPELESS_SHARE * best,
        };
        let (setting, plan) = match &self.state {
            State::Fixed(_) | State::Waiting => return None,
            State::Searching(_) => self.search.pending().map(|setting| (setting, plan(setting)))?,
            State::Watching(watch) => (watch.pending(), watch.adjust(plan(watch.pending()))),
        };
        Some((setting, Window::new(plan)))
    }

    fn record(&mut self, setting: Setting, measurement: Measurement) {
        let has_shifted = match &mut self.state {
            State::Watching(watch) => watch.record(measurement, self.load.totals),
            _ => self.measurements_of(setting).any(|earlier| contradict(earlier, measurement)),
        };
        if has_shifted {
            self.restart();
        } else if let State::Searching(_) = self.state {
            self.add_sample(setting, measurement);
        }
    }

    fn add_sample(&mut self, setting: Setting, measurement: Measurement) {
        if setting == Setting::SEQUENTIAL {
            self.sequential_throughput = self.sequential_throughput.max(measurement.throughput);
        }
        self.lookout.window_was_completed();
        self.last_sample_seconds = self.load.now_seconds;
        self.measurements.push(measurement);
        self.search.record(measurement.throughput);
        if self.search.pending().is_none() {
            let choice = self.search.best();
            let latest = self.measurements_of(choice).last().unwrap_or(measurement);
            let watch = Watch::new(self.space, choice, latest, self.load.totals);
            self.state = State::Watching(Box::new(watch));
        }
    }

    fn measurements_of(&self, setting: Setting) -> impl Iterator<Item = Measurement> {
        let pairs = self.search.samples().iter().zip(&self.measurements);
        pairs.filter(move |(sample, _)| sample.setting == setting).map(|(_, measured)| *measured)
    }

    fn forget_samples(&mut self) {
        self.search = Search::new(self.space, self.strategy, self.random.u64(..));
        self.measurements.clear();
        self.sequential_throughput = 0.0;
    }
}

/// Whether two measurements of one setting, under a like load, cannot both be of one workload.
fn contradict(a: Measurement, b: Measurement) -> bool {
    let apart = |a: f64, b: f64, factor: f64| a > factor * b || b > factor * a;
    let noise = a.variation.hypot(b.variation);
    (a.is_stable() && b.is_stable())
        && apart(a.throughput, b.throughput, CONTRADICTION * (1.0 + 3.0 * noise))
        && !apart(a.mean_in_flight, b.mean_in_flight, 2.0)
}
