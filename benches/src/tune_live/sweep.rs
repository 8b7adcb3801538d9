//! The best fixed setting for a workload, found by trying them.

use std::time::Duration;

use anyhow::Result;
use tinedb_tuner::{Setting, Space};

use super::load::{FUTURES, Workload};
use super::rig::Rig;

/// The highest of many short measurements is partly luck, so the leaders get a longer one.
const TIMES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(3)];
const FINALISTS: usize = 4;

/// Tries every setting that leaves no room for a greater t or c, and the powers of two inside.
pub async fn best_setting(rig: &mut Rig, space: Space, workload: Workload) -> Result<Setting> {
    let workers = space.workers();
    let is_swept = |&Setting { top_level: t, futures_per_txn: c }: &Setting| {
        let is_full = c == workers / t && t == workers / c;
        is_full || (t.is_power_of_two() && c.is_power_of_two() && c <= FUTURES)
    };
    rig.load.switch_to(workload);
    rig.load.let_turn_over().await?;
    let mut leaders: Vec<_> = space.settings().filter(is_swept).map(|each| (each, 0.0)).collect();
    for time in TIMES {
        for (setting, throughput) in &mut leaders {
            rig.fix(*setting).await?;
            *throughput = rig.load.measure(time, setting.top_level).await?;
        }
        leaders.sort_by(|a, b| b.1.total_cmp(&a.1));
        leaders.truncate(FINALISTS);
    }
    Ok(leaders[0].0)
}
