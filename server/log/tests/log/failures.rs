//! Operations that fail while the process lives on.

use tinedb_log::{Error, Options};

use crate::crashes::{count_steps, run};
use crate::history::{History, options};
use crate::simulation::Simulation;

#[test]
fn a_failure_at_any_step_leaves_nothing_that_was_refused_and_the_log_goes_on() {
    for (sync_on_append, failures) in [(true, 1), (true, 3), (false, 1), (false, 3)] {
        let options = options(sync_on_append, 3000);
        for step in 0..count_steps(&options) {
            let case = format!("syncing {sync_on_append}, {failures} failures from step {step}");
            let mut checks = 0;
            let (folder, promises) = run(&options, step..step + failures, |folder, promises| {
                assert!(failures > 1 || promises.unknown.is_empty(), "{case}");
                if folder.state().steps > step && checks < 3 {
                    checks += 1;
                    promises.check(&folder.after_kill(), promises.acknowledged(), &case);
                    promises.check(&folder.after_power_cut(checks), promises.synced, &case);
                }
            });
            promises.check(&folder.after_power_cut(0), promises.synced, &case);
            let did_open = promises.states.len() > 1;
            assert!(!did_open || promises.states.len() > 30, "{case}: it did not go on");
        }
    }
}

#[test]
fn the_outcome_is_unknown_only_until_the_truncation_succeeds() {
    let folder = Simulation::default();
    let mut history = History::open(&folder, &Options::default()).unwrap();
    let write = folder.state().steps;
    folder.state().failing = write + 1..write + 4;
    assert!(matches!(history.append_random(), Err(Error::OutcomeUnknown { .. })));
    assert!(history.promises.check(&folder.after_kill(), 0, "unknown") > 0);

    assert!(matches!(history.append_random(), Err(Error::Io { action: "truncate", .. })));
    assert!(!history.log.is_synced());
    history.sync().unwrap();
    assert_eq!(history.promises.check(&folder.after_kill(), 0, "mended"), 0);
}

#[test]
fn the_disk_fills_during_a_commit_and_space_returns() {
    for free_bytes in (0..4000).step_by(37) {
        let folder = Simulation::default();
        let mut history = History::open(&folder, &options(true, 1500)).unwrap();
        let used_bytes = folder.state().used_bytes();
        folder.state().capacity = Some(used_bytes + free_bytes);
        let error = std::iter::repeat_with(|| history.append_random()).find_map(Result::err);
        assert!(error.unwrap().to_string().contains("no storage space"));
        // It also opens while the disk is still full.
        history.promises.check(&folder.after_kill(), history.promises.synced, "full");

        folder.state().capacity = None;
        history.append_random().unwrap();
        history.promises.check(&folder.after_power_cut(0), history.promises.synced, "freed");
    }
}

#[test]
fn the_disk_fills_during_a_checkpoint_and_the_old_one_stands() {
    for free_bytes in [0, 20, 100, 5000] {
        let folder = Simulation::default();
        let mut history = History::open(&folder, &Options::default()).unwrap();
        history.append(&[vec![(b"large".into(), Some("x".repeat(10_000).into()))]]).unwrap();
        history.checkpoint().unwrap();
        let checkpoints = || {
            let mut files = folder.files();
            files.retain(|name, _| !name.ends_with(".log"));
            files
        };
        let (old, used_bytes) = (checkpoints(), folder.state().used_bytes());
        folder.state().capacity = Some(used_bytes + free_bytes);
        assert!(history.checkpoint().is_err());
        assert_eq!(checkpoints(), old);
        history.promises.check(&folder.after_power_cut(0), history.promises.synced, "full");

        folder.state().capacity = None;
        history.checkpoint().unwrap();
        assert!(checkpoints().len() == 1 && checkpoints() != old);
        history.promises.check(&folder.after_power_cut(0), history.promises.synced, "freed");
    }
}
