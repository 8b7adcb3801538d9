//! The tuner's state in the protocol's terms.

use tinedb_proto::{Tuning, TuningMode, TuningPhase, TuningSample};
use tinedb_tuner::{Phase, Setting, Space, Tuner};

/// Once there is a choice, that is reported, and not the brief probes or a light load's shares.
pub(super) fn of(tuner: &Tuner, space: Space, in_force: Setting) -> Tuning {
    let Setting { top_level, futures_per_txn } = tuner.choice().unwrap_or(in_force);
    let samples = tuner.samples().iter().map(|sample| TuningSample {
        top_level: sample.setting.top_level,
        futures_per_txn: sample.setting.futures_per_txn,
        throughput: sample.throughput,
    });
    Tuning {
        mode: if tuner.is_fixed() { TuningMode::Fixed } else { TuningMode::Auto },
        workers: space.workers(),
        top_level,
        futures_per_txn,
        phase: match tuner.phase() {
            Phase::Sampling => TuningPhase::Sampling,
            Phase::Modelling => TuningPhase::Modelling,
            Phase::Climbing => TuningPhase::Climbing,
            Phase::Settled => TuningPhase::Settled,
            _ => TuningPhase::Idle,
        },
        samples: samples.collect(),
    }
}
