//! The published search: expected improvement from bagged model trees, then hill climbing.

use super::evidence::{Entry, Evidence};
use super::m5::{Row, Tree};
use super::normal::expected_improvement;
use super::{Advice, Phase, highest};
use crate::space::{Setting, Space};

const TREES: usize = 10;
/// Modelling ends when no setting is expected to improve on the best by this share of it.
const SMALL_IMPROVEMENT: f64 = 0.001;
/// Modelling also ends when only this many measurements are left.
const KEPT_FOR_CLIMBING: usize = 6;
/// The last measurements go to repeats, where those are allowed.
const KEPT_FOR_REPEATS: usize = 3;
/// The relative error of one measurement that repeats allow for.
const ASSUMED_NOISE: f64 = 0.02;

#[derive(Clone, Copy)]
pub(super) enum Scale {
    Linear,
    Log,
}

impl Scale {
    fn inputs(self, setting: Setting) -> [f64; 2] {
        [setting.top_level, setting.futures_per_txn].map(|count| match self {
            Self::Linear => count as f64,
            Self::Log => (count as f64).ln(),
        })
    }

    /// On either scale, a difference near the top is a share of the highest throughput.
    fn row(self, entry: &Entry) -> Row {
        let output = match self {
            Self::Linear => entry.level.exp(),
            Self::Log => entry.level,
        };
        Row { inputs: self.inputs(entry.setting), output }
    }
}

pub(super) struct TreeSearch {
    space: Space,
    scale: Scale,
    repeats: bool,
    random: fastrand::Rng,
}

impl TreeSearch {
    pub fn new(space: Space, scale: Scale, repeats: bool, random: fastrand::Rng) -> Self {
        Self { space, scale, repeats, random }
    }

    pub fn advise(&mut self, evidence: &Evidence, phase: Phase, remaining: usize) -> Advice {
        let best = evidence.leader().setting;
        if phase <= Phase::Modelling
            && remaining > KEPT_FOR_CLIMBING
            && let Some(next) = self.most_promising(evidence)
        {
            return Advice { best, next: Some((Phase::Modelling, next)) };
        }
        let step = self.space.neighbours(best).into_iter().find(|&next| !evidence.has(next));
        let next = match self.repeats {
            false => step,
            true if remaining <= KEPT_FOR_REPEATS => worth_repeating(evidence).or(step),
            true => step.or_else(|| worth_repeating(evidence)),
        };
        Advice { best, next: next.map(|next| (Phase::Climbing, next)) }
    }

    fn most_promising(&mut self, evidence: &Evidence) -> Option<Setting> {
        let rows: Vec<Row> = evidence.entries.iter().map(|entry| self.scale.row(entry)).collect();
        let trees: [Tree; TREES] = std::array::from_fn(|_| {
            let bag: Vec<Row> =
                rows.iter().map(|_| rows[self.random.usize(..rows.len())]).collect();
            Tree::fit(&bag)
        });
        let to_beat = self.scale.row(&evidence.leader()).output;
        let unmeasured = self.space.candidates().into_iter().filter(|&next| !evidence.has(next));
        let scored = unmeasured.map(|setting| {
            let guesses = trees.each_ref().map(|tree| tree.predict(self.scale.inputs(setting)));
            let mean = guesses.iter().sum::<f64>() / TREES as f64;
            let squares = guesses.iter().map(|guess| (guess - mean).powi(2)).sum::<f64>();
            (setting, expected_improvement(mean - to_beat, (squares / TREES as f64).sqrt()))
        });
        let (setting, improvement) = highest(scored, |&(_, improvement)| improvement)?;
        (improvement >= SMALL_IMPROVEMENT).then_some(setting)
    }
}

/// Of the leader and the setting most likely to beat it, the one measured less often; `None` if
/// noise cannot have swapped them.
fn worth_repeating(evidence: &Evidence) -> Option<Setting> {
    let leader = evidence.leader();
    let reach = |entry: &Entry| {
        let variance = 1.0 / entry.count as f64 + 1.0 / leader.count as f64;
        entry.level + 2.0 * ASSUMED_NOISE * variance.sqrt()
    };
    let others = evidence.entries.iter().filter(|entry| entry.setting != leader.setting);
    let rival =
        highest(others, |entry| reach(entry)).filter(|entry| reach(entry) > leader.level)?;
    Some(if rival.count < leader.count { rival.setting } else { leader.setting })
}
