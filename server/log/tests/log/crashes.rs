//! A crash at every step of the file layer: each create, write, truncate, sync, rename and remove.

use tinedb_log::Options;

use crate::history::{History, Promises, options, recover};
use crate::simulation::Simulation;

const POWER_CUTS: u64 = 12;

/// Exercises a new folder whose `failing` steps fail.
pub fn run(
    options: &Options,
    failing: std::ops::Range<usize>,
    mut after_each: impl FnMut(&Simulation, &Promises),
) -> (Simulation, Promises) {
    let folder = Simulation::default();
    folder.state().failing = failing;
    let promises = History::open(&folder, options).map_or(Promises::nothing(), |history| {
        history.exercise(|promises| after_each(&folder, promises))
    });
    (folder, promises)
}

pub fn count_steps(options: &Options) -> usize {
    let (folder, _) = run(options, 0..0, |_, _| {});
    let steps = folder.state().steps;
    assert!(steps > 60, "only {steps} steps");
    steps
}

fn crash_everywhere(mut check: impl FnMut(&Simulation, &Promises, &str)) {
    for sync_on_append in [true, false] {
        let options = options(sync_on_append, 3000);
        for step in 0..=count_steps(&options) {
            let (folder, promises) = run(&options, step..usize::MAX, |_, _| {});
            check(&folder, &promises, &format!("syncing {sync_on_append}, step {step}"));
        }
    }
}

#[test]
fn a_power_cut_keeps_all_that_was_synced_and_only_whole_commits() {
    crash_everywhere(|folder, promises, case| {
        for seed in 0..POWER_CUTS {
            let case = format!("{case}, seed {seed}");
            promises.check(&folder.after_power_cut(seed), promises.synced, &case);
        }
    });
}

#[test]
fn a_kill_keeps_all_that_was_acknowledged_and_recovery_makes_it_safe() {
    crash_everywhere(|folder, promises, case| {
        let folder = folder.after_kill();
        let recovered = promises.check(&folder, promises.acknowledged(), case);
        for seed in 0..POWER_CUTS / 4 {
            promises.check(&folder.after_power_cut(seed), recovered, case);
        }
    });
}

#[test]
fn a_crash_during_recovery_loses_nothing() {
    crash_everywhere(|folder, promises, case| {
        for step in 0.. {
            let folder = folder.after_power_cut(step as u64 + promises.acknowledged());
            folder.state().failing = step..usize::MAX;
            _ = recover(&folder, &Options::default());
            promises.check(&folder.after_power_cut(step as u64), promises.synced, case);
            if folder.state().steps <= step {
                break;
            }
        }
    });
}

#[test]
fn the_log_goes_on_after_a_crash_and_keeps_only_the_files_it_needs() {
    crash_everywhere(|folder, promises, case| {
        let folder = folder.after_power_cut(promises.acknowledged());
        let mut history = History::open(&folder, &options(true, u64::MAX)).unwrap();
        history.append_random().unwrap();
        history.promises.check(&folder.after_power_cut(0), history.promises.synced, case);
        history.checkpoint().unwrap();
        history.promises.check(&folder.after_power_cut(1), history.promises.synced, case);
        assert_eq!(folder.files().len(), 2, "{case}: {:?}", folder.files().keys());
    });
}

#[test]
fn a_commit_of_many_frames_is_atomic() {
    let large = |key| (vec![key], Some("x".repeat(700_000).into()));
    let mut outcomes = Vec::new();
    for step in 0.. {
        let folder = Simulation::default();
        let mut history = History::open(&folder, &Options::default()).unwrap();
        history.append_random().unwrap();
        let first = folder.state().steps;
        folder.state().failing = first + step..usize::MAX;
        let is_done = history.append(&[(0..5).map(large).collect()]).is_ok();
        for folder in [folder.after_kill(), folder.after_power_cut(step as u64)] {
            outcomes.push(history.promises.check(&folder, history.promises.synced, "large"));
        }
        if is_done {
            break;
        }
    }
    assert!(outcomes.len() >= 10 && outcomes.first() < outcomes.last(), "{outcomes:?}");
}
