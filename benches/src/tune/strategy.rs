//! The searches that can be asked for by name.

use clap::ValueEnum;
use tinedb_tuner::{Search, Setting, Strategy as Model};

use super::baselines;
use super::trial::Trial;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Strategy {
    /// The server's: a Gaussian process in log coordinates, with repeated measurements
    #[value(aliases = ["default", "gp"])]
    GaussianProcess,
    /// AutoPN as published: ten bagged M5 model trees
    #[value(alias = "autopn")]
    Trees,
    /// The trees in log coordinates
    LogTrees,
    /// The trees in log coordinates, with repeated measurements
    RepeatingLogTrees,
    /// Baseline: settings at random
    Random,
    /// Baseline: an even grid in log coordinates
    Grid,
    /// Baseline: steepest ascent with random restarts
    HillClimbing,
    /// Baseline: simulated annealing
    #[value(alias = "simulated-annealing")]
    Annealing,
    /// Baseline: a genetic algorithm
    Genetic,
}

impl Strategy {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
    }

    /// Gives the setting that it settles on.
    pub fn search(self, trial: &mut Trial, seed: u64) -> Setting {
        let baseline = match self {
            Self::GaussianProcess => return tune(trial, Model::GaussianProcess, seed),
            Self::Trees => return tune(trial, Model::Trees, seed),
            Self::LogTrees => return tune(trial, Model::LogTrees, seed),
            Self::RepeatingLogTrees => return tune(trial, Model::RepeatingLogTrees, seed),
            Self::Random => baselines::random,
            Self::Grid => baselines::grid,
            Self::HillClimbing => baselines::hill_climbing,
            Self::Annealing => baselines::annealing,
            Self::Genetic => baselines::genetic,
        };
        baseline(trial, &mut fastrand::Rng::with_seed(seed));
        trial.leader()
    }
}

fn tune(trial: &mut Trial, model: Model, seed: u64) -> Setting {
    let mut search = Search::new(trial.space(), model, seed);
    while let Some(setting) = search.pending() {
        search.record(trial.measure(setting));
    }
    search.best()
}
