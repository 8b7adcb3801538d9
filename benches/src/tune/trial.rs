//! One search's view of a surface: noisy measurements, and a record of them.

use fastrand::Rng;
use tinedb_tuner::{Search, Setting, Space};

use super::chance::Chance;
use super::surface::Surface;

pub struct Trial<'a> {
    surface: &'a Surface,
    noise: f64,
    random: Rng,
    measurements: Vec<(Setting, f64)>,
}

impl<'a> Trial<'a> {
    pub fn new(surface: &'a Surface, noise: f64, seed: u64) -> Self {
        Self { surface, noise, random: Rng::with_seed(seed), measurements: Vec::new() }
    }

    pub fn space(&self) -> Space {
        self.surface.space()
    }

    pub fn measure(&mut self, setting: Setting) -> f64 {
        let factor = (1.0 + self.noise * self.random.normal()).max(0.0);
        let throughput = factor * self.surface.throughput(setting);
        self.measurements.push((setting, throughput));
        throughput
    }

    /// The earlier measurement of this setting, or else a new one; `None` once there are as many
    /// as the tuner may take, or nothing is left to measure.
    pub fn measure_once(&mut self, setting: Setting) -> Option<f64> {
        let count = self.measurements.len();
        if count >= Search::MAX_MEASUREMENTS || self.space().settings().nth(count).is_none() {
            return None;
        }
        let earlier = self.measurements.iter().find(|(measured, _)| *measured == setting).copied();
        Some(earlier.map_or_else(|| self.measure(setting), |(_, throughput)| throughput))
    }

    /// The setting with the highest measurement.
    pub fn leader(&self) -> Setting {
        let highest = self.measurements.iter().max_by(|a, b| a.1.total_cmp(&b.1));
        highest.map_or(Setting::SEQUENTIAL, |&(setting, _)| setting)
    }

    pub fn explored(&self) -> Vec<Setting> {
        self.measurements.iter().map(|&(setting, _)| setting).collect()
    }
}
