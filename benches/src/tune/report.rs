//! The results, for people and for programs.

use std::io::{Result, Write};

use serde_json::json;
use tinedb_tuner::Setting;

use super::family::SHAPES;
use super::strategy::Strategy;
use super::surface::Surface;

pub struct Run {
    pub strategy: Strategy,
    /// Of a generated surface.
    pub shape: Option<&'static str>,
    pub explored: Vec<Setting>,
    pub chosen: Setting,
    pub shortfall: f64,
}

pub fn write_json(out: &mut impl Write, runs: &[Run], name_strategies: bool) -> Result<()> {
    let pair = |setting: &Setting| [setting.top_level, setting.futures_per_txn];
    let runs = runs.iter().map(|run| {
        let explored: Vec<_> = run.explored.iter().map(pair).collect();
        let mut object = json!({ "explored": explored, "chosen": pair(&run.chosen) });
        if name_strategies {
            object["strategy"] = run.strategy.name().into();
        }
        // A generated surface is gone, so the reader cannot work this out.
        if let Some(shape) = run.shape {
            object["shape"] = shape.into();
            object["shortfall"] = run.shortfall.into();
        }
        object
    });
    writeln!(out, "{}", json!({ "runs": runs.collect::<Vec<_>>() }))
}

pub fn write_tables(
    out: &mut impl Write,
    runs: &[Run],
    strategies: &[Strategy],
    recorded: Option<&Surface>,
) -> Result<()> {
    if let Some(surface) = recorded {
        let (workers, optimum) = (surface.space().workers(), surface.optimum());
        let throughput = surface.throughput(optimum);
        writeln!(out, "{workers} workers; the optimum is {optimum}, at {throughput}\n")?;
    }
    let runs_of = |strategy| runs.iter().filter(move |run| run.strategy == strategy);
    writeln!(out, "{:<20}{:^30}{:^20}", "", "% below the optimum", "measurements")?;
    writeln!(
        out,
        "{:<20}{:>8}{:>8}{:>8}{:>13}{:>8}",
        "strategy", "mean", "p90", "worst", "mean", "most"
    )?;
    for &strategy in strategies {
        let mut shortfalls: Vec<f64> = runs_of(strategy).map(|run| 100.0 * run.shortfall).collect();
        shortfalls.sort_by(f64::total_cmp);
        let percentile =
            |percent: usize| shortfalls[(shortfalls.len() * percent).div_ceil(100) - 1];
        let counts = || runs_of(strategy).map(|run| run.explored.len());
        writeln!(
            out,
            "{:<20}{:>8.2}{:>8.2}{:>8.2}{:>13.1}{:>8}",
            strategy.name(),
            mean(shortfalls.iter().copied()),
            percentile(90),
            percentile(100),
            mean(counts().map(|count| count as f64)),
            counts().max().unwrap_or(0),
        )?;
    }
    if recorded.is_some() {
        return Ok(());
    }

    let names = SHAPES.iter().map(|shape| shape.name);
    let shapes: Vec<_> =
        names.filter(|&name| runs.iter().any(|run| run.shape == Some(name))).collect();
    write!(out, "\n{:<20}", "mean % by shape")?;
    shapes.iter().try_for_each(|shape| write!(out, "{shape:>11}"))?;
    for &strategy in strategies {
        write!(out, "\n{:<20}", strategy.name())?;
        for &shape in &shapes {
            let runs = runs_of(strategy).filter(|run| run.shape == Some(shape));
            write!(out, "{:>11.2}", mean(runs.map(|run| 100.0 * run.shortfall)))?;
        }
    }
    writeln!(out)
}

fn mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}
