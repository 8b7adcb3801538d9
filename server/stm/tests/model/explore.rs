//! Running a model once for each seed. A seed fixes the script and the whole schedule.

use std::sync::{Arc, Mutex};

use fastrand::Rng;
use shuttle::{Config, FailurePersistence, Runner};

use crate::memory::Path;
use crate::run::{Tally, play};
use crate::schedule::Bursts;
use crate::script::Script;

/// Plays `script` under `schedules` different schedules.
pub fn explore(schedules: u64, backdating: bool, script: &Script) -> Tally {
    explore_each(schedules, backdating, |_| script.clone())
}

/// Plays one script for each of `seeds` seeds, times `TINEDB_TEST_SCALE`, or only `TINEDB_TEST_SEED`.
pub fn explore_each(seeds: u64, backdating: bool, script: impl Fn(&mut Rng) -> Script) -> Tally {
    let tally = Arc::new(Mutex::new(Tally::default()));
    explore_models(seeds, |random| {
        let (script, tally) = (script(random), Arc::clone(&tally));
        move || {
            let before = *tally.lock().unwrap();
            *tally.lock().unwrap() = play(&script, backdating, before);
        }
    });
    *tally.lock().unwrap()
}

/// The same for any model, which `make` makes for each seed.
pub fn explore_models<M: Fn() + Send + Sync + 'static>(seeds: u64, make: impl Fn(&mut Rng) -> M) {
    let seeds = match variable("TINEDB_TEST_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=seeds * variable("TINEDB_TEST_SCALE").unwrap_or(1),
    };
    for seed in seeds {
        let mut random = Rng::with_seed(seed);
        let model = make(&mut random);
        let mut config = Config::new();
        (config.failure_persistence, config.silence_warnings) = (FailurePersistence::None, true);
        config.stack_size = 1 << 18;
        let run = move || Runner::new(Bursts::new(random), config).run(model);
        // A new thread has new thread-locals, and its name is printed even if a panic aborts.
        let replay = format!("replay with TINEDB_TEST_SEED={seed}");
        let thread = std::thread::Builder::new().name(replay.clone()).spawn(run).unwrap();
        assert!(thread.join().is_ok(), "{replay}");
    }
}

/// Fails if no schedule took a path that the test is about, unless just one is being replayed.
#[track_caller]
pub fn assert_reached(counts: &[u64]) {
    assert!(!counts.contains(&0) || variable("TINEDB_TEST_SEED").is_some(), "{counts:?}");
}

/// The same for the engine's own rare paths.
#[track_caller]
pub fn assert_took(tally: Tally, paths: &[Path]) {
    let missed: Vec<_> = paths.iter().filter(|path| tally.paths & path.bit() == 0).collect();
    assert!(missed.is_empty() || variable("TINEDB_TEST_SEED").is_some(), "never took {missed:?}");
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}
