//! Comparing two ways of doing one thing.
//!
//! A machine's speed drifts by more than some targets allow. So every iteration runs both ways, in
//! alternating order, and the figure is the median of the ratios of those pairs.

use std::fmt;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode};

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    /// Shown for context.
    None,
}

/// Which side of a ratio to run.
#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Numerator,
    Denominator,
}

pub struct Ratios {
    criterion: Criterion,
    rows: Vec<Row>,
}

struct Row {
    name: String,
    target: Target,
    pairs: Vec<(Duration, Duration)>,
}

pub fn time<T>(work: impl FnOnce() -> T) -> Duration {
    let start = Instant::now();
    std::hint::black_box(work());
    start.elapsed()
}

impl Ratios {
    pub fn new(criterion: Criterion) -> Self {
        Self { criterion, rows: Vec::new() }
    }

    /// Measures a ratio of two times. Criterion's own figure is the time that a pair takes. `prepare` is
    /// called only if the benchmark is selected.
    pub fn compare<R: FnMut(Side) -> Duration>(
        &mut self,
        name: &str,
        target: Target,
        prepare: impl Fn() -> R,
    ) {
        self.compare_halves(name, target, || {
            let (mut run, mut is_even) = (prepare(), false);
            move || {
                is_even = !is_even;
                let first = is_even.then(|| run(Side::Denominator));
                (run(Side::Numerator), first.unwrap_or_else(|| run(Side::Denominator)))
            }
        });
    }

    /// Like `compare`, for a numerator and a denominator that are two parts of one run.
    pub fn compare_halves<R: FnMut() -> (Duration, Duration)>(
        &mut self,
        name: &str,
        target: Target,
        prepare: impl Fn() -> R,
    ) {
        let (mut run, mut pairs) = (None, Vec::new());
        let (group, function) = name.split_once('/').expect("a name has a group");
        let mut group = self.criterion.benchmark_group(group);
        group.sampling_mode(SamplingMode::Flat).bench_function(function, |bencher| {
            let run = run.get_or_insert_with(&prepare);
            bencher.iter(|| pairs.push(run()));
        });
        group.finish();
        if !pairs.is_empty() {
            self.rows.push(Row { name: name.to_owned(), target, pairs });
        }
    }

    pub fn report(self) {
        println!("\n{:<52} {:>9} {:>19} {:>21}  target", "", "ratio", "quartiles", "median times");
        self.rows.iter().for_each(|row| println!("{row}"));
    }
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quartile| values[values.len() * quartile / 4])
}

impl fmt::Display for Row {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [low, ratio, high] = quartiles(self.pairs.iter().map(|(a, b)| a.div_duration_f64(*b)));
        let median = |pick: fn(&(Duration, Duration)) -> Duration| {
            Duration::from_secs_f64(
                quartiles(self.pairs.iter().map(|pair| pick(pair).as_secs_f64()))[1],
            )
        };
        let times = format!("{:.2?} / {:.2?}", median(|pair| pair.0), median(|pair| pair.1));
        let verdict = |met: bool| if met { "met" } else { "MISSED" };
        let target = match self.target {
            Target::AtLeast(bound) => format!("≥ {bound} {}", verdict(ratio >= bound)),
            Target::AtMost(bound) => format!("≤ {bound} {}", verdict(ratio <= bound)),
            Target::None => String::new(),
        };
        let spread = format!("{low:.4} to {high:.4}");
        write!(formatter, "{:<52} {ratio:>9.4} {spread:>19} {times:>21}  {target}", self.name)
    }
}
