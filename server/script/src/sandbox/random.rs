//! `math.random`, on a generator that belongs to the run, so that a rerun draws the same numbers.

use fastrand::Rng;

use crate::luau::Index;
use crate::run::{Outcome, Raise, Run, Stack, fault};

fn number(stack: &Stack, index: Index, function: &str) -> Result<f64, Raise> {
    let number = stack.number(index).filter(|number| number.is_finite());
    number.ok_or_else(|| {
        fault(format!("invalid argument #{index} to '{function}' (finite number expected)"))
    })
}

pub(super) fn random(stack: &mut Stack, run: &Run) -> Outcome {
    let bound = |index| number(stack, index, "random").map(|number| number as i64);
    let interval = match stack.top() {
        0 => None,
        1 => Some(1..=bound(1)?),
        2 => Some(bound(1)?..=bound(2)?),
        _ => return Err(fault("wrong number of arguments to 'random'")),
    };
    let mut generator = Rng::with_seed(run.random_seed.get());
    stack.push_number(match interval {
        None => generator.f64(),
        Some(interval) if interval.is_empty() => {
            return Err(fault("invalid argument to 'random' (interval is empty)"));
        }
        Some(interval) => generator.i64(interval) as f64,
    });
    run.random_seed.set(generator.get_seed());
    Ok(1)
}

pub(super) fn seed(stack: &mut Stack, run: &Run) -> Outcome {
    run.random_seed.set(number(stack, 1, "randomseed")?.to_bits());
    Ok(0)
}
