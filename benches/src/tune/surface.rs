//! The throughput of every setting.

use tinedb_tuner::{Setting, Space};

/// A throughput for each setting of a space, of which at least one is positive.
pub struct Surface {
    space: Space,
    /// By t and then by c.
    rows: Vec<Vec<f64>>,
    optimum: Setting,
}

impl Surface {
    pub fn new(space: Space, mut throughput: impl FnMut(Setting) -> f64) -> Self {
        let mut rows = vec![Vec::new(); space.workers()];
        let mut best = (f64::MIN, Setting::SEQUENTIAL);
        for setting in space.settings() {
            let value = throughput(setting);
            rows[setting.top_level - 1].push(value);
            if value > best.0 {
                best = (value, setting);
            }
        }
        Self { space, rows, optimum: best.1 }
    }

    pub fn space(&self) -> Space {
        self.space
    }

    pub fn optimum(&self) -> Setting {
        self.optimum
    }

    pub fn throughput(&self, setting: Setting) -> f64 {
        self.rows[setting.top_level - 1][setting.futures_per_txn - 1]
    }

    /// The share of the optimum's throughput that this setting loses.
    pub fn shortfall(&self, setting: Setting) -> f64 {
        1.0 - self.throughput(setting) / self.throughput(self.optimum)
    }
}
