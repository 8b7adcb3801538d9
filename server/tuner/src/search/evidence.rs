//! The samples as the models see them: one entry for each setting, free of units.

use super::{Sample, highest};
use crate::space::Setting;

/// A throughput of zero has no logarithm; it counts as this share of the highest.
const LOWEST_SHARE: f64 = 1e-3;

/// All measurements of one setting.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub setting: Setting,
    pub count: usize,
    /// The mean of log(throughput / the highest throughput), so at most zero.
    pub level: f64,
    /// The sum of the squared deviations from `level`.
    pub scatter: f64,
}

pub(super) struct Evidence {
    /// Never empty.
    pub entries: Vec<Entry>,
}

impl Evidence {
    pub fn new(samples: &[Sample]) -> Self {
        let top = samples.iter().map(|sample| sample.throughput).fold(f64::MIN_POSITIVE, f64::max);
        let mut entries: Vec<Entry> = Vec::new();
        for &Sample { setting, throughput } in samples {
            let level = (throughput / top).max(LOWEST_SHARE).ln();
            match entries.iter_mut().find(|entry| entry.setting == setting) {
                Some(entry) => {
                    let deviation = level - entry.level;
                    entry.count += 1;
                    entry.level += deviation / entry.count as f64;
                    entry.scatter += deviation * (level - entry.level);
                }
                None => entries.push(Entry { setting, count: 1, level, scatter: 0.0 }),
            }
        }
        Self { entries }
    }

    /// The setting with the highest mean.
    pub fn leader(&self) -> Entry {
        *highest(&self.entries, |entry| entry.level).expect("evidence is never empty")
    }

    pub fn has(&self, setting: Setting) -> bool {
        self.entries.iter().any(|entry| entry.setting == setting)
    }
}
