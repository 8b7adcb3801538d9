//! A Gaussian process conditioned on the evidence.

use super::cholesky::{Cholesky, dot};
use super::evidence::Evidence;
use super::kernel::{Kernel, Point, Scores};

pub(super) struct Process {
    kernel: Kernel,
    points: Vec<Point>,
    factor: Cholesky,
    whitened_levels: Vec<f64>,
    /// How probable the evidence is under this kernel, up to a constant.
    pub log_likelihood: f64,
}

/// What a process believes of the log throughput of one setting.
pub(super) struct Belief {
    point: Point,
    whitened: Vec<f64>,
    pub mean: f64,
    pub variance: f64,
}

impl Process {
    pub fn new(scores: Scores, evidence: &Evidence) -> Self {
        let kernel = Kernel::new(scores);
        let entries = &evidence.entries;
        let points: Vec<Point> = entries.iter().map(|entry| entry.setting.into()).collect();
        let factor = Cholesky::new(points.len(), |row, column| {
            let entry = &entries[row];
            let own = kernel.noise / entry.count as f64 + kernel.slack(entry.level);
            kernel.covariance(points[row], points[column]) + if row == column { own } else { 0.0 }
        });
        let whitened_levels = factor.whiten(entries.iter().map(|entry| entry.level).collect());

        // The means say nothing of how repeats scatter, which is the best evidence of the noise.
        let repeats: usize = entries.iter().map(|entry| entry.count - 1).sum();
        let scatter: f64 = entries.iter().map(|entry| entry.scatter).sum();
        let of_repeats = scatter / kernel.noise + repeats as f64 * kernel.noise.ln();
        let of_means = dot(&whitened_levels, &whitened_levels) + factor.log_determinant();
        let log_likelihood = -0.5 * (of_means + of_repeats);
        Self { kernel, points, factor, whitened_levels, log_likelihood }
    }

    pub fn belief(&self, point: Point) -> Belief {
        let covariances = self.points.iter().map(|&known| self.kernel.covariance(point, known));
        let whitened = self.factor.whiten(covariances.collect());
        let mean = dot(&whitened, &self.whitened_levels);
        let variance = (self.kernel.covariance(point, point) - dot(&whitened, &whitened)).max(0.0);
        Belief { point, whitened, mean, variance }
    }

    pub fn covariance(&self, a: &Belief, b: &Belief) -> f64 {
        self.kernel.covariance(a.point, b.point) - dot(&a.whitened, &b.whitened)
    }

    /// The variance of one measurement.
    pub fn noise(&self) -> f64 {
        self.kernel.noise
    }
}
