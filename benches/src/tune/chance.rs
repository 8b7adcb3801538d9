//! The distributions that surfaces and noise are drawn from.

use std::f64::consts::TAU;

pub trait Chance {
    fn between(&mut self, low: f64, high: f64) -> f64;

    /// Every order of magnitude is as likely as another.
    fn log_between(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    /// Uniform over the pairs of shares that add up to at most 1. That is the shape of a space of
    /// settings in log coordinates.
    fn in_triangle(&mut self) -> (f64, f64) {
        let (a, b) = (self.between(0.0, 1.0), self.between(0.0, 1.0));
        if a + b > 1.0 { (1.0 - a, 1.0 - b) } else { (a, b) }
    }

    /// Normal, with mean 0 and deviation 1.
    fn normal(&mut self) -> f64 {
        (-2.0 * (1.0 - self.between(0.0, 1.0)).ln()).sqrt() * self.between(0.0, TAU).cos()
    }
}

impl Chance for fastrand::Rng {
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.f64()
    }
}
