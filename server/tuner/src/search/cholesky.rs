//! Solving the small symmetric systems of the two models.

/// The lower triangle L of a positive definite matrix L·Lᵀ, row after row.
pub(super) struct Cholesky {
    size: usize,
    lower: Vec<f64>,
}

impl Cholesky {
    /// `entry(row, column)` is asked for `column <= row`. Rounding can push the pivot of a nearly
    /// singular matrix to zero or below; it is then kept just positive.
    pub fn new(size: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut lower = Vec::with_capacity(start_of(size));
        for row in 0..size {
            for column in 0..=row {
                let known = dot(&lower[start_of(row)..], &lower[start_of(column)..][..column]);
                let rest = entry(row, column) - known;
                lower.push(if column == row {
                    rest.max(1e-12).sqrt()
                } else {
                    rest / lower[start_of(column) + column]
                });
            }
        }
        Self { size, lower }
    }

    /// L⁻¹·vector.
    pub fn whiten(&self, mut vector: Vec<f64>) -> Vec<f64> {
        for row in 0..self.size {
            let known = dot(&self.lower[start_of(row)..], &vector[..row]);
            vector[row] = (vector[row] - known) / self.at(row, row);
        }
        vector
    }

    /// (L·Lᵀ)⁻¹·vector.
    pub fn solve(&self, vector: Vec<f64>) -> Vec<f64> {
        let mut vector = self.whiten(vector);
        for row in (0..self.size).rev() {
            let known: f64 = (row + 1..self.size).map(|k| self.at(k, row) * vector[k]).sum();
            vector[row] = (vector[row] - known) / self.at(row, row);
        }
        vector
    }

    /// The logarithm of the determinant of L·Lᵀ.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.size).map(|row| self.at(row, row).ln()).sum::<f64>()
    }

    fn at(&self, row: usize, column: usize) -> f64 {
        self.lower[start_of(row) + column]
    }
}

fn start_of(row: usize) -> usize {
    row * (row + 1) / 2
}

/// Stops at the end of the shorter.
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solves_a_known_system() {
        let matrix = [[4.0, 2.0, 0.0], [2.0, 5.0, 3.0], [0.0, 3.0, 6.0]];
        let factor = Cholesky::new(3, |row, column| matrix[row][column]);
        let solution = factor.solve(vec![0.0, 1.0, 12.0]);
        for (found, expected) in solution.iter().zip([1.0, -2.0, 3.0]) {
            assert!((found - expected).abs() < 1e-9, "{solution:?}");
        }
        assert!((factor.log_determinant() - 60f64.ln()).abs() < 1e-9);
    }
}
