//! Quinlan's M5 model tree, for two inputs: a decision tree with a linear model in every node.

use super::cholesky::{Cholesky, dot};
use super::highest;

const MIN_ROWS_IN_LEAF: usize = 2;
/// A node whose outputs vary by less than this share of the root's is not split.
const FLAT_SHARE: f64 = 0.05;
/// How many rows' worth of say a parent has in its child's prediction. Quinlan's 15 is meant for
/// hundreds of rows, and would drown the leaves of a tree grown on twenty.
const SMOOTHING_ROWS: f64 = 2.0;
/// Makes a fit well defined when the rows lie on one line.
const RIDGE: f64 = 1e-3;

#[derive(Clone, Copy)]
pub(super) struct Row {
    pub inputs: [f64; 2],
    pub output: f64,
}

pub(super) struct Tree {
    plane: Plane,
    rows: usize,
    /// The error expected on unseen rows.
    error: f64,
    split: Option<Box<Split>>,
}

struct Split {
    input: usize,
    threshold: f64,
    /// At or below the threshold, and above it.
    sides: [Tree; 2],
}

impl Tree {
    /// `rows` must not be empty.
    pub fn fit(rows: &[Row]) -> Self {
        Self::grow(rows, FLAT_SHARE * deviation(rows))
    }

    pub fn predict(&self, inputs: [f64; 2]) -> f64 {
        let own = self.plane.at(inputs);
        let Some(split) = &self.split else { return own };
        let side = &split.sides[usize::from(inputs[split.input] > split.threshold)];
        let rows = side.rows as f64;
        (rows * side.predict(inputs) + SMOOTHING_ROWS * own) / (rows + SMOOTHING_ROWS)
    }

    fn grow(rows: &[Row], flat_deviation: f64) -> Self {
        let (plane, error) = Plane::simplest(rows);
        let mut tree = Self { plane, rows: rows.len(), error, split: None };
        if deviation(rows) <= flat_deviation {
            return tree;
        }
        let Some((input, threshold)) = best_split(rows) else { return tree };
        let sides = divide(rows, input, threshold).map(|side| Self::grow(&side, flat_deviation));
        let split_error =
            sides.iter().map(|side| side.error * side.rows as f64).sum::<f64>() / rows.len() as f64;
        // Pruning: a split stays only if it is expected to do better than this node's own plane.
        if split_error < error {
            tree.error = split_error;
            tree.split = Some(Box::new(Split { input, threshold, sides }));
        }
        tree
    }
}

/// The input and threshold that most reduce the deviation of the outputs.
fn best_split(rows: &[Row]) -> Option<(usize, f64)> {
    let mut splits = Vec::new();
    for input in 0..2 {
        let mut values: Vec<f64> = rows.iter().map(|row| row.inputs[input]).collect();
        values.sort_by(f64::total_cmp);
        for (index, pair) in values.windows(2).enumerate() {
            let smaller_side = (index + 1).min(rows.len() - index - 1);
            if pair[0] < pair[1] && smaller_side >= MIN_ROWS_IN_LEAF {
                splits.push((input, pair[0].midpoint(pair[1])));
            }
        }
    }
    highest(splits, |&(input, threshold)| {
        let sides = divide(rows, input, threshold);
        -sides.iter().map(|side| side.len() as f64 * deviation(side)).sum::<f64>()
    })
}

fn divide(rows: &[Row], input: usize, threshold: f64) -> [Vec<Row>; 2] {
    let (low, high) = rows.iter().partition(|row| row.inputs[input] <= threshold);
    [low, high]
}

fn mean(rows: &[Row], value: impl Fn(&Row) -> f64) -> f64 {
    rows.iter().map(value).sum::<f64>() / rows.len() as f64
}

fn deviation(rows: &[Row]) -> f64 {
    let centre = mean(rows, |row| row.output);
    mean(rows, |row| (row.output - centre).powi(2)).sqrt()
}

struct Plane {
    intercept: f64,
    slopes: [f64; 2],
}

impl Plane {
    /// Of the planes on no, one or both inputs, the one with the least expected error, and that
    /// error: the mean residual, raised for each parameter that the rows had to pay for.
    fn simplest(rows: &[Row]) -> (Self, f64) {
        let choices: [&[usize]; 4] = [&[0, 1], &[0], &[1], &[]];
        let fits = choices.map(|used| {
            let plane = Self::fit(rows, used);
            let residual = mean(rows, |row| (row.output - plane.at(row.inputs)).abs());
            let (count, parameters) = (rows.len() as f64, used.len() as f64 + 1.0);
            let error = if count > parameters {
                residual * (count + parameters) / (count - parameters)
            } else {
                f64::MAX
            };
            (plane, error)
        });
        highest(fits, |(_, error)| -error).expect("there are four fits")
    }

    fn fit(rows: &[Row], used: &[usize]) -> Self {
        let centre = [0, 1].map(|input| mean(rows, |row| row.inputs[input]));
        let centred = |row: &Row, index: usize| row.inputs[used[index]] - centre[used[index]];
        let factor = Cholesky::new(used.len(), |a, b| {
            mean(rows, |row| centred(row, a) * centred(row, b)) + if a == b { RIDGE } else { 0.0 }
        });
        let moments = (0..used.len()).map(|a| mean(rows, |row| centred(row, a) * row.output));
        let mut slopes = [0.0; 2];
        for (&input, slope) in used.iter().zip(factor.solve(moments.collect())) {
            slopes[input] = slope;
        }
        Self { intercept: mean(rows, |row| row.output) - dot(&slopes, &centre), slopes }
    }

    fn at(&self, inputs: [f64; 2]) -> f64 {
        self.intercept + dot(&self.slopes, &inputs)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grid(function: impl Fn(f64, f64) -> f64) -> Vec<Row> {
        let points = (0..100).map(|index| [f64::from(index / 10), f64::from(index % 10)]);
        points.map(|[x, y]| Row { inputs: [x, y], output: function(x, y) }).collect()
    }

    #[test]
    fn extends_a_plane_beyond_its_rows() {
        let tree = Tree::fit(&grid(|x, y| 1.0 + 2.0 * x - 3.0 * y));
        assert!((tree.predict([20.0, 1.0]) - 38.0).abs() < 0.1);
    }

    #[test]
    fn finds_both_planes_of_a_step() {
        let tree = Tree::fit(&grid(|x, y| if x < 5.0 { y } else { 50.0 - y }));
        assert!((tree.predict([1.0, 8.0]) - 8.0).abs() < 1.0);
        assert!((tree.predict([8.0, 8.0]) - 42.0).abs() < 1.0);
    }

    #[test]
    fn one_row_many_times_is_a_constant() {
        let tree = Tree::fit(&[Row { inputs: [3.0, 4.0], output: 7.0 }; 5]);
        assert!((tree.predict([0.0, 9.0]) - 7.0).abs() < 1e-9);
    }
}
