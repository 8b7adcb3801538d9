//! The normal distribution.

use std::f64::consts::{SQRT_2, TAU};

/// The mean of max(x, 0) for a normal x: what a try is expected to gain, if a loss can be undone.
pub(super) fn expected_improvement(mean: f64, deviation: f64) -> f64 {
    if deviation < 1e-12 {
        return mean.max(0.0);
    }
    let z = mean / deviation;
    let density = (-0.5 * z * z).exp() / TAU.sqrt();
    let below = 0.5 * libm::erfc(-z / SQRT_2);
    mean * below + deviation * density
}

/// A draw with mean 0 and deviation 1 (Box and Muller).
pub(super) fn draw(random: &mut fastrand::Rng) -> f64 {
    (-2.0 * (1.0 - random.f64()).ln()).sqrt() * (TAU * random.f64()).cos()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn expected_improvement_agrees_with_drawing() {
        let mut random = fastrand::Rng::with_seed(1);
        for (mean, deviation) in [(0.0, 1.0), (-1.0, 0.7), (2.0, 0.5), (0.3, 0.0), (-0.3, 0.0)] {
            let gains = (0..100_000).map(|_| (mean + deviation * draw(&mut random)).max(0.0));
            let drawn = gains.sum::<f64>() / 100_000.0;
            assert!((drawn - expected_improvement(mean, deviation)).abs() < 0.01);
        }
    }
}
