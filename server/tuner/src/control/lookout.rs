//! Before a search: is the load one that can tell settings apart?

use super::load::{Load, Totals};
use super::window::MAX_TIMEOUT_SECONDS;

/// A search needs this many commits under a steady load, within the longest window.
const MIN_COMMITS: u64 = 8;
const MIN_SECONDS: f64 = 0.1;
/// The wait after a search was cut short doubles each time, between these bounds.
const MIN_REST_SECONDS: f64 = 0.25;
const MAX_REST_SECONDS: f64 = 60.0;
/// How long a load that was found too light is believed to stay so, unless it grows.
const TOO_LIGHT_SECONDS: f64 = 300.0;

/// The load under evenly shared workers.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub throughput: f64,
    /// If nobody had to wait: a number in flight that the same clients, each waiting for its reply,
    /// would not reach. More than this means that arrivals and not workers set the throughput.
    pub backlog_limit: Option<usize>,
}

#[derive(Default)]
pub(super) struct Lookout {
    /// Since when the load has been steady, and the most in flight since.
    steady: Option<(Totals, usize)>,
    /// The most in flight in any sighting for this search. Clients come back from a pause one by
    /// one, so the sighting that ends it may see few of them.
    sighted_peak: usize,
    rest_seconds: f64,
    rest_until_seconds: f64,
    /// Until this time, up to this many in flight are too few.
    too_light: Option<(f64, usize)>,
}

impl Lookout {
    /// A sighting, once a search can begin or go on.
    pub fn tick(&mut self, load: &Load, workers: usize) -> Option<Sighting> {
        let is_resting = load.now_seconds < self.rest_until_seconds;
        self.too_light = self.too_light.filter(|&(until_seconds, limit)| {
            is_resting
                || (load.is_steady && load.now_seconds < until_seconds && load.in_flight <= limit)
        });
        if !load.is_steady || is_resting || self.too_light.is_some() {
            self.steady = None;
            return None;
        }
        let (since, peak) = self.steady.get_or_insert((load.totals, 0));
        *peak = load.in_flight.max(*peak);
        let (seen, peak) = (load.totals.since(*since), *peak);
        let is_enough = seen.commits >= MIN_COMMITS && seen.seconds >= MIN_SECONDS;
        if is_enough || seen.seconds > MAX_TIMEOUT_SECONDS {
            self.steady = None;
        }
        if is_enough {
            self.sighted_peak = self.sighted_peak.max(peak);
        }
        let backlog_limit = (self.sighted_peak <= workers).then_some(2 * self.sighted_peak + 4);
        is_enough.then_some(Sighting { throughput: seen.throughput(), backlog_limit })
    }

    pub fn forget_sightings(&mut self) {
        self.sighted_peak = 0;
    }

    /// A load that keeps fading must not be put through the same narrow setting again and again.
    pub fn window_was_cut_short(&mut self, load: &Load) {
        self.rest_seconds = (2.0 * self.rest_seconds).clamp(MIN_REST_SECONDS, MAX_REST_SECONDS);
        self.rest_until_seconds = load.now_seconds + self.rest_seconds;
    }

    pub fn window_was_completed(&mut self) {
        self.rest_seconds = 0.0;
    }

    /// The rest lets the backlog that the search caused clear, before the load is judged again.
    pub fn load_was_too_light(&mut self, load: &Load, up_to: usize) {
        self.rest_until_seconds = load.now_seconds + 4.0 * MIN_REST_SECONDS;
        self.too_light = Some((load.now_seconds + TOO_LIGHT_SECONDS, up_to));
    }
}
