//! What the Gaussian process assumes of a surface: how alike the throughputs of two settings are.
//!
//! Log throughput is taken to be the sum of
//! - a plane in log t and log c: scaling by a power of each;
//! - a curve in t, for contention between transactions, and one in c, for what futures gain;
//! - a curve in t × c, for the machine filling up, and one in t / c, for the balance of the two;
//! - a term in both t and c, for whatever those leave out;
//! - roughness: offsets of each t, each c and each setting, which stay when it is measured again.
//!
//! The size of each part is unknown, and is inferred from the samples.

use super::normal;
use crate::space::Setting;

const UNKNOWNS: usize = 12;
const UNKNOWNS_IN_A_STEP: usize = 3;
const INTERCEPT_VARIANCE: f64 = 4.0;
const SLOPE_VARIANCE: f64 = 0.3;

/// A setting in log coordinates.
#[derive(Clone, Copy)]
pub(super) struct Point {
    setting: Setting,
    log_t: f64,
    log_c: f64,
}

impl From<Setting> for Point {
    fn from(setting: Setting) -> Self {
        let (t, c) = (setting.top_level as f64, setting.futures_per_txn as f64);
        Self { setting, log_t: t.ln(), log_c: c.ln() }
    }
}

/// The unknown sizes, each as a standard score under its log-normal prior.
#[derive(Clone, Copy, Default)]
pub(super) struct Scores([f64; UNKNOWNS]);

impl Scores {
    /// A random step that leaves the prior as it is (0.8² + 0.6² = 1), so that whether to take it
    /// depends on the likelihood alone.
    pub fn step(mut self, random: &mut fastrand::Rng) -> Self {
        for _ in 0..UNKNOWNS_IN_A_STEP {
            let score = &mut self.0[random.usize(..UNKNOWNS)];
            *score = 0.8 * *score + 0.6 * normal::draw(random);
        }
        self
    }
}

/// The lengths are the distances in log coordinates over which a curve changes. The other fields
/// are the variances of the parts.
pub(super) struct Kernel {
    t_length: f64,
    c_length: f64,
    diagonal_length: f64,
    t_curve: f64,
    c_curve: f64,
    product_curve: f64,
    ratio_curve: f64,
    joint: f64,
    setting_roughness: f64,
    count_roughness: f64,
    lowland: f64,
    /// Of one measurement.
    pub noise: f64,
}

impl Kernel {
    pub fn new(Scores(scores): Scores) -> Self {
        // A prior is a median, and the factor that one standard score multiplies it by.
        let size = |index: usize, median: f64, factor: f64| median * factor.powf(scores[index]);
        let variance = |index, median, factor| size(index, median, factor).powi(2);
        Self {
            t_length: size(0, 2.3, 1.7),
            c_length: size(1, 2.3, 1.7),
            diagonal_length: size(2, 2.3, 1.7),
            t_curve: variance(3, 0.5, 2.5),
            c_curve: variance(4, 0.5, 2.5),
            product_curve: variance(5, 0.15, 2.5),
            ratio_curve: variance(6, 0.1, 2.5),
            joint: variance(7, 0.2, 2.5),
            setting_roughness: variance(8, 0.015, 2.5),
            count_roughness: variance(9, 0.005, 3.0),
            lowland: variance(10, 0.05, 2.5),
            noise: variance(11, 0.023, 2.0),
        }
    }

    pub fn covariance(&self, a: Point, b: Point) -> f64 {
        let plane = INTERCEPT_VARIANCE + SLOPE_VARIANCE * (a.log_t * b.log_t + a.log_c * b.log_c);

        let (t_distance, c_distance) = (a.log_t - b.log_t, a.log_c - b.log_c);
        let (t, c) = (matern(t_distance / self.t_length), matern(c_distance / self.c_length));
        let curves = self.t_curve * t
            + self.c_curve * c
            + self.product_curve * matern((t_distance + c_distance) / self.diagonal_length)
            + self.ratio_curve * matern((t_distance - c_distance) / self.diagonal_length)
            + self.joint * t * c;

        let same_t = f64::from(a.setting.top_level == b.setting.top_level);
        let same_c = f64::from(a.setting.futures_per_txn == b.setting.futures_per_txn);
        let roughness =
            self.count_roughness * (same_t + same_c) + self.setting_roughness * same_t * same_c;
        plane + curves + roughness
    }

    /// How loosely the model may fit a setting this far below the top. Without it, the foot of one
    /// cliff would make the whole surface look jagged.
    pub fn slack(&self, level: f64) -> f64 {
        self.lowland * level * level
    }
}

/// Matérn's 3/2 correlation, which allows the kinks that whole numbers of futures and clients make.
fn matern(distance: f64) -> f64 {
    let scaled = distance.abs() * 3f64.sqrt();
    (1.0 + scaled) * (-scaled).exp()
}
