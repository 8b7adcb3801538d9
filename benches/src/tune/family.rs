//! Generated surfaces. Each shape is a way in which a search can go wrong.

use std::f64::consts::PI;

use fastrand::Rng;
use tinedb_tuner::Space;

use super::chance::Chance;
use super::surface::Surface;

const WORKERS: [usize; 8] = [16, 24, 32, 48, 48, 48, 64, 96];

/// Throughput by t and c.
type Formula = Box<dyn Fn(f64, f64) -> f64>;

pub struct Shape {
    pub name: &'static str,
    /// Draws a formula for this many workers.
    draw: fn(&mut Rng, f64) -> Formula,
}

pub const SHAPES: [Shape; 9] = [
    Shape { name: "corner", draw: corner },
    Shape { name: "contention", draw: contention },
    Shape { name: "aborts", draw: aborts },
    Shape { name: "peak", draw: peak },
    Shape { name: "two peaks", draw: two_peaks },
    Shape { name: "ridge", draw: ridge },
    Shape { name: "plateau", draw: plateau },
    Shape { name: "cliff", draw: cliff },
    Shape { name: "rough", draw: rough },
];

impl Shape {
    /// Half of all surfaces also give each setting a lasting offset of up to about 2%.
    pub fn generate(&self, random: &mut Rng) -> Surface {
        let workers = WORKERS[random.usize(..WORKERS.len())];
        let formula = (self.draw)(random, workers as f64);
        let grain = if random.bool() { random.between(0.0, 0.02) } else { 0.0 };
        Surface::new(Space::new(workers), |setting| {
            let smooth = formula(setting.top_level as f64, setting.futures_per_txn as f64);
            smooth * (grain * random.normal()).exp()
        })
    }
}

/// Each count only helps or only harms.
fn corner(random: &mut Rng, _workers: f64) -> Formula {
    let (t_power, c_power) = (random.between(-0.5, 1.0), random.between(-0.5, 1.0));
    Box::new(move |t, c| t.powf(t_power) * c.powf(c_power))
}

/// Gunther's law of scalability in each count: a serial share, and a cost for each pair.
fn contention(random: &mut Rng, _workers: f64) -> Formula {
    let mut law = || {
        let (serial, crosstalk) = (random.log_between(0.005, 0.5), random.log_between(1e-4, 0.1));
        move |n: f64| n / (1.0 + serial * (n - 1.0) + crosstalk * n * (n - 1.0))
    };
    let (of_t, of_c) = (law(), law());
    Box::new(move |t, c| of_t(t) * of_c(c))
}

/// Futures shorten a transaction, and a shorter one is less likely to be overtaken.
fn aborts(random: &mut Rng, workers: f64) -> Formula {
    let (serial, fork_cost) = (random.log_between(0.01, 0.6), random.log_between(5e-4, 0.05));
    let (conflict, crowding) = (random.log_between(0.005, 0.5), random.between(0.0, 1.0));
    Box::new(move |t, c| {
        let duration = serial + (1.0 - serial) / c + fork_cost * (c - 1.0);
        let survival = (-conflict * (t - 1.0) * duration.sqrt()).exp().max(0.2 / t);
        t / duration * survival / (1.0 + crowding * (t * c / workers).powi(2))
    })
}

/// A tilted bell in log coordinates, anywhere in the space, on a level floor.
fn peak(random: &mut Rng, workers: f64) -> Formula {
    let (a, b) = random.in_triangle();
    let widths = [random.between(0.5, 1.6), random.between(0.5, 1.6)];
    let (sin, cos) = random.between(0.0, PI).sin_cos();
    let floor = random.log_between(0.02, 0.5);
    Box::new(move |t, c| {
        let (x, y) = (t.ln() - a * workers.ln(), c.ln() - b * workers.ln());
        let (u, v) = ((x * cos + y * sin) / widths[0], (y * cos - x * sin) / widths[1]);
        floor + (-0.5 * (u * u + v * v)).exp()
    })
}

fn two_peaks(random: &mut Rng, workers: f64) -> Formula {
    let (high, low) = (peak(random, workers), peak(random, workers));
    let share = random.between(0.6, 0.95);
    Box::new(move |t, c| high(t, c).max(share * low(t, c)))
}

/// A crest along one value of t × c or of t / c, which rises gently toward one end.
fn ridge(random: &mut Rng, workers: f64) -> Formula {
    let sign = if random.bool() { 1.0 } else { -1.0 };
    let crest = workers.ln() * (random.between(0.3, 1.0) + 0.325 * (sign - 1.0));
    let (width, rise) = (random.between(0.4, 1.2), random.between(-0.2, 0.2));
    Box::new(move |t, c| {
        let (across, along) = (t.ln() + sign * c.ln(), t.ln() - sign * c.ln());
        (rise * along).exp() / (1.0 + ((across - crest) / width).powi(2))
    })
}

/// So many clients, and so many futures that run in whole waves: steps, and then no more gain.
fn plateau(random: &mut Rng, workers: f64) -> Formula {
    let clients = random.log_between(1.0, workers).round();
    let futures = random.log_between(1.0, workers).round();
    let (serial, waste) = (random.between(0.0, 2.0), random.between(0.0, 0.003));
    Box::new(move |t, c| t.min(clients) / (serial + (futures / c).ceil()) / (1.0 + waste * t * c))
}

/// Throughput grows until t, c or their product passes a limit, and then collapses.
fn cliff(random: &mut Rng, workers: f64) -> Formula {
    let (t_power, c_power) = (random.between(0.3, 1.0), random.between(0.3, 1.0));
    let (axis, limit) = (random.usize(..3), random.log_between(3.0, 0.8 * workers));
    let left = random.between(0.2, 0.7);
    Box::new(move |t, c| {
        let beyond = [t, c, t * c][axis] / limit;
        t.powf(t_power) * c.powf(c_power) * if beyond > 1.0 { left / beyond } else { 1.0 }
    })
}

/// Like measured surfaces: each t and each c is a few per cent luckier than the next.
fn rough(random: &mut Rng, workers: f64) -> Formula {
    let smooth = if random.bool() { contention(random, workers) } else { aborts(random, workers) };
    let mut luck = || -> Vec<f64> {
        let size = random.between(0.01, 0.06);
        (0..=workers as usize).map(|_| (size * random.normal()).exp()).collect()
    };
    let (of_t, of_c) = (luck(), luck());
    Box::new(move |t, c| smooth(t, c) * of_t[t as usize] * of_c[c as usize])
}
