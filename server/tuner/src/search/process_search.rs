//! The search by Gaussian process.
//!
//! Thirty samples cannot pin down a kernel, so every judgement is the mean over several kernels
//! drawn from those that fit. Each step pairs the best setting with the rival that is expected to
//! improve on it most, and measures whichever of the two says more about their difference.

use super::evidence::Evidence;
use super::kernel::{Point, Scores};
use super::normal::expected_improvement;
use super::process::{Belief, Process};
use super::{Advice, Phase, highest};
use crate::space::{Setting, Space};

const KERNELS: usize = 6;
const STEPS_BETWEEN_KERNELS: usize = 10;
/// Kernels drawn and thrown away in the first fit, while the walk leaves its starting point.
const FIRST_KERNELS_SKIPPED: usize = 8;
/// Modelling ends when no setting is expected to improve on the best by this share of it.
const SMALL_IMPROVEMENT: f64 = 5e-4;
/// It does not end while more than this many measurements are left: a model that has seen little
/// of the inside can be sure and wrong.
const MAY_BE_SAVED: usize = 12;
const KEPT_FOR_CLIMBING: usize = 4;
const SMALL_CLIMB: f64 = 2e-4;
/// A setting measured this many standard errors below the leader is out, whatever the model says.
const OUT_OF_CONTENTION: f64 = 3.0;

pub(super) struct ProcessSearch {
    space: Space,
    random: fastrand::Rng,
    /// Where the walk over kernels stands. One more sample moves their distribution little, so
    /// each fit carries on from the last.
    scores: Scores,
}

impl ProcessSearch {
    pub fn new(space: Space, random: fastrand::Rng) -> Self {
        Self { space, random, scores: Scores::default() }
    }

    pub fn advise(&mut self, evidence: &Evidence, phase: Phase, remaining: usize) -> Advice {
        let skipped = if phase == Phase::Sampling { FIRST_KERNELS_SKIPPED } else { 1 };
        let processes = std::iter::repeat_with(|| self.draw_process(evidence));
        let panel = Panel::new(processes.skip(skipped).take(KERNELS).collect(), evidence);
        let best = panel.best;
        let unmeasured = |setting: &Setting| !evidence.has(*setting);
        let contenders = || panel.contenders.iter().copied();

        if phase <= Phase::Modelling && remaining > KEPT_FOR_CLIMBING {
            let rivals = self.space.candidates().into_iter().filter(unmeasured).chain(contenders());
            let worthwhile = if remaining > MAY_BE_SAVED { 0.0 } else { SMALL_IMPROVEMENT };
            if let Some(next) = panel.next(rivals, worthwhile) {
                return Advice { best, next: Some((Phase::Modelling, next)) };
            }
        }
        let steps = || self.space.neighbours(best).into_iter().filter(unmeasured);
        let next = panel.next(steps().chain(contenders()), SMALL_CLIMB);
        let next = next.or_else(|| panel.next(steps(), 0.0));
        // With nowhere to climb, the best is still measured once more before it is trusted.
        let next = next.or((phase < Phase::Climbing).then_some(best));
        Advice { best, next: next.map(|next| (Phase::Climbing, next)) }
    }

    /// Metropolis sampling of the kernel, given the evidence.
    fn draw_process(&mut self, evidence: &Evidence) -> Process {
        let mut process = Process::new(self.scores, evidence);
        for _ in 0..STEPS_BETWEEN_KERNELS {
            let scores = self.scores.step(&mut self.random);
            let proposal = Process::new(scores, evidence);
            if self.random.f64().ln() < proposal.log_likelihood - process.log_likelihood {
                (self.scores, process) = (scores, proposal);
            }
        }
        process
    }
}

/// Several processes that judge together.
struct Panel {
    /// Each with what it believes of `best`.
    members: Vec<(Process, Belief)>,
    /// The measured settings that may be the best.
    contenders: Vec<Setting>,
    best: Setting,
}

/// A rival set against the best setting.
#[derive(Default)]
struct Contest {
    improvement: f64,
    /// How far one more measurement of each is expected to move the estimate of their difference.
    rival_information: f64,
    best_information: f64,
}

impl Panel {
    fn new(processes: Vec<Process>, evidence: &Evidence) -> Self {
        let noise = processes.iter().map(Process::noise).sum::<f64>() / processes.len() as f64;
        let leader = evidence.leader();
        let contenders = evidence.entries.iter().filter(|entry| {
            let error = (noise / entry.count as f64 + noise / leader.count as f64).sqrt();
            entry.level + OUT_OF_CONTENTION * error >= leader.level
        });
        let contenders: Vec<Setting> = contenders.map(|entry| entry.setting).collect();
        let mean = |setting: &Setting| {
            processes.iter().map(|process| process.belief((*setting).into()).mean).sum()
        };
        let best = highest(contenders.iter().copied(), mean).unwrap_or(leader.setting);
        let members = processes.into_iter().map(|process| {
            let belief = process.belief(best.into());
            (process, belief)
        });
        Self { members: members.collect(), contenders, best }
    }

    /// What to measure, if any of the rivals is expected to improve on the best by `worthwhile`.
    fn next(&self, rivals: impl Iterator<Item = Setting>, worthwhile: f64) -> Option<Setting> {
        let rivals = rivals.filter(|&rival| rival != self.best);
        let contests = rivals.map(|rival| (rival, self.contest(rival.into())));
        let (rival, contest) = highest(contests, |(_, contest)| contest.improvement)?;
        let next =
            if contest.best_information > contest.rival_information { self.best } else { rival };
        (contest.improvement >= worthwhile).then_some(next)
    }

    fn contest(&self, rival: Point) -> Contest {
        let mut contest = Contest::default();
        let weight = 1.0 / self.members.len() as f64;
        for (process, best) in &self.members {
            let rival = process.belief(rival);
            let covariance = process.covariance(&rival, best);
            let deviation = (rival.variance + best.variance - 2.0 * covariance).max(0.0).sqrt();
            let information = |belief: &Belief| {
                (belief.variance - covariance).abs() / (belief.variance + process.noise()).sqrt()
            };
            contest.improvement +=
                weight * expected_improvement(rival.mean - best.mean, deviation).max(0.0);
            contest.rival_information += weight * information(&rival);
            contest.best_information += weight * information(best);
        }
        contest
    }
}
