//! Which setting to measure next, and which is the best so far. Nothing here knows of time.
//!
//! A search samples the boundary, lets a model choose samples while it expects them to improve on
//! the best, and then climbs. `tree_search` does so with the model trees of `m5`, and
//! `process_search` with the Gaussian process of `process`.

mod cholesky;
mod evidence;
mod kernel;
mod m5;
mod normal;
mod process;
mod process_search;
mod tree_search;

use crate::space::{Setting, Space};
use evidence::Evidence;
use process_search::ProcessSearch;
use tree_search::{Scale, TreeSearch};

/// The model that guides a [`Search`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// Ten bagged M5 model trees on (t, c) and throughput, as published.
    Trees,
    /// The trees on (log t, log c) and log throughput.
    LogTrees,
    /// The trees in log coordinates, with the leading settings measured again.
    RepeatingLogTrees,
    /// A Gaussian process in log coordinates, which may measure a setting again.
    #[default]
    GaussianProcess,
}

/// How far a search has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Phase {
    /// Waiting for a load that can tell settings apart.
    Idle,
    /// Measuring the boundary.
    Sampling,
    /// Measuring where the model expects the most improvement.
    Modelling,
    /// Comparing the best setting with those closest to it.
    Climbing,
    /// Done.
    Settled,
}

/// One measurement.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sample {
    /// What was measured.
    pub setting: Setting,
    /// Commits a second.
    pub throughput: f64,
}

/// What a model makes of the evidence.
struct Advice {
    best: Setting,
    /// `None` ends the search.
    next: Option<(Phase, Setting)>,
}

enum Guide {
    Trees(TreeSearch),
    Process(ProcessSearch),
}

/// A search for the setting with the highest throughput. The same seed and measurements give the
/// same search.
///
/// ```
/// use tinedb_tuner::{Search, Setting, Space, Strategy};
///
/// let mut search = Search::new(Space::new(48), Strategy::default(), 1);
/// while let Some(setting) = search.pending() {
///     // Six transactions do not conflict, and each has eight futures.
///     let (t, c) = (setting.top_level.min(6), setting.futures_per_txn.min(8));
///     search.record((t * c) as f64);
/// }
/// assert_eq!(search.best(), Setting::new(6, 8));
/// ```
pub struct Search {
    boundary: Vec<Setting>,
    guide: Guide,
    samples: Vec<Sample>,
    advice: Advice,
}

impl Search {
    /// No search takes more measurements than this.
    pub const MAX_MEASUREMENTS: usize = 30;

    /// A search that has measured nothing.
    pub fn new(space: Space, strategy: Strategy, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        let trees = |scale, repeats| TreeSearch::new(space, scale, repeats, random.clone());
        let guide = match strategy {
            Strategy::Trees => Guide::Trees(trees(Scale::Linear, false)),
            Strategy::LogTrees => Guide::Trees(trees(Scale::Log, false)),
            Strategy::RepeatingLogTrees => Guide::Trees(trees(Scale::Log, true)),
            Strategy::GaussianProcess => Guide::Process(ProcessSearch::new(space, random)),
        };
        let boundary = space.boundary();
        let advice = Advice { best: boundary[0], next: Some((Phase::Sampling, boundary[0])) };
        Self { boundary, guide, samples: Vec::new(), advice }
    }

    /// The setting to measure now, or `None` once the search has settled.
    pub fn pending(&self) -> Option<Setting> {
        self.advice.next.map(|(_, setting)| setting)
    }

    /// Takes the throughput of the [pending](Self::pending) setting and chooses the next, which
    /// takes milliseconds. What is not a positive, finite number counts as zero.
    pub fn record(&mut self, throughput: f64) {
        let Some((phase, setting)) = self.advice.next else { return };
        let throughput = if throughput.is_finite() { throughput.max(0.0) } else { 0.0 };
        self.samples.push(Sample { setting, throughput });

        let evidence = Evidence::new(&self.samples);
        let remaining = Self::MAX_MEASUREMENTS - self.samples.len();
        self.advice = match (self.boundary.get(self.samples.len()), &mut self.guide) {
            (Some(&next), _) => {
                Advice { best: evidence.leader().setting, next: Some((Phase::Sampling, next)) }
            }
            (None, Guide::Trees(guide)) => guide.advise(&evidence, phase, remaining),
            (None, Guide::Process(guide)) => guide.advise(&evidence, phase, remaining),
        };
        if remaining == 0 {
            self.advice.next = None;
        }
    }

    /// The best setting so far. Once anything is measured, it is one that was.
    pub fn best(&self) -> Setting {
        self.advice.best
    }

    /// Never [`Phase::Idle`].
    pub fn phase(&self) -> Phase {
        self.advice.next.map_or(Phase::Settled, |(phase, _)| phase)
    }

    /// Every measurement, oldest first.
    pub fn samples(&self) -> &[Sample] {
        &self.samples
    }
}

/// The item with the highest score.
fn highest<T>(items: impl IntoIterator<Item = T>, mut score: impl FnMut(&T) -> f64) -> Option<T> {
    let scored = items.into_iter().map(|item| (score(&item), item));
    scored.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, item)| item)
}
