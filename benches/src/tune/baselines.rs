//! General-purpose searches to compare the tuner with. Each may take as many measurements as the
//! tuner, pays nothing for coming back to a setting, and ends with `None` when they are used up.

use fastrand::Rng;
use tinedb_tuner::{Search, Setting, Space};

use super::chance::Chance;
use super::trial::Trial;

/// Ends a search that keeps coming back to what it has measured.
const MAX_STEPS: usize = 1000;

pub fn random(trial: &mut Trial, random: &mut Rng) -> Option<()> {
    let mut settings: Vec<Setting> = trial.space().settings().collect();
    random.shuffle(&mut settings);
    settings.into_iter().try_for_each(|setting| trial.measure_once(setting).map(drop))
}

/// The finest grid, even in log t and log c, that the measurements can cover.
pub fn grid(trial: &mut Trial, _: &mut Rng) -> Option<()> {
    let space = trial.space();
    let grid = |steps: u32| {
        let count =
            |step| (space.workers() as f64).powf(f64::from(step) / f64::from(steps)).round();
        let pairs = (0..=steps).flat_map(|t| (0..=steps - t).map(move |c| (t, c)));
        let mut grid: Vec<_> = pairs.map(|(t, c)| fit(space, count(t), count(c))).collect();
        grid.sort();
        grid.dedup();
        grid
    };
    let finest = (1..=16).rev().map(grid).find(|grid| grid.len() <= Search::MAX_MEASUREMENTS)?;
    finest.into_iter().try_for_each(|setting| trial.measure_once(setting).map(drop))
}

/// Steepest ascent from a random setting, and from another whenever it reaches a top.
pub fn hill_climbing(trial: &mut Trial, random: &mut Rng) -> Option<()> {
    let space = trial.space();
    let mut current = anywhere(space, random);
    for _ in 0..MAX_STEPS {
        let mut best = (current, trial.measure_once(current)?);
        for neighbour in space.neighbours(current) {
            let throughput = trial.measure_once(neighbour)?;
            if throughput > best.1 {
                best = (neighbour, throughput);
            }
        }
        current = if best.0 == current { anywhere(space, random) } else { best.0 };
    }
    Some(())
}

/// Random steps that shorten, and losses that are accepted less often, as it cools.
pub fn annealing(trial: &mut Trial, random: &mut Rng) -> Option<()> {
    let space = trial.space();
    let start = anywhere(space, random);
    let mut current = (start, trial.measure_once(start)?);
    for _ in 0..MAX_STEPS {
        let heat = 0.9f64.powi(trial.explored().len() as i32);
        let next = nudge(space, current.0, 0.3 + 1.2 * heat, random);
        let throughput = trial.measure_once(next)?;
        if random.f64().powf(0.1 * heat) * current.1 <= throughput {
            current = (next, throughput);
        }
    }
    Some(())
}

/// A steady population whose weakest gives way to each child; t and c are the genes.
pub fn genetic(trial: &mut Trial, random: &mut Rng) -> Option<()> {
    const POPULATION: usize = 8;
    let space = trial.space();
    let mut population: Vec<(Setting, f64)> = Vec::new();
    for step in 0..MAX_STEPS {
        let child = if step < POPULATION {
            anywhere(space, random)
        } else {
            // The population is sorted, so the lowest of three indexes wins their tournament.
            let mut parent = || (0..3).map(|_| random.usize(..population.len())).min();
            let (mother, father) = (population[parent()?].0, population[parent()?].0);
            let child = fit(space, mother.top_level as f64, father.futures_per_txn as f64);
            if random.bool() { nudge(space, child, 0.5, random) } else { child }
        };
        if population.iter().all(|&(member, _)| member != child) {
            population.push((child, trial.measure_once(child)?));
            population.sort_by(|a, b| b.1.total_cmp(&a.1));
            population.truncate(POPULATION);
        }
    }
    Some(())
}

/// Uniform in log coordinates, where half of all settings do not crowd along the two axes.
fn anywhere(space: Space, random: &mut Rng) -> Setting {
    let (a, b) = random.in_triangle();
    fit(space, (space.workers() as f64).powf(a), (space.workers() as f64).powf(b))
}

fn nudge(space: Space, setting: Setting, size: f64, random: &mut Rng) -> Setting {
    let mut vary = |count: usize| count as f64 * (size * random.normal()).exp();
    fit(space, vary(setting.top_level), vary(setting.futures_per_txn))
}

/// The setting nearest to (t, c); if that is too large, the greater count gives way.
fn fit(space: Space, t: f64, c: f64) -> Setting {
    let workers = space.workers();
    let [t, c] = [t, c].map(|count| (count.round() as usize).clamp(1, workers));
    if t < c { Setting::new(t, c.min(workers / t)) } else { Setting::new(t.min(workers / c), c) }
}
