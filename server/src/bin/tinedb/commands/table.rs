//! Tables for a terminal.

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};

use super::Result;
use super::output::{self, printable};

const GAP: &str = "  ";
/// The last column is cut to fit the terminal, but to no less than this.
const MIN_LAST_WIDTH: usize = 20;

pub fn print<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = [header.map(str::to_owned)].into_iter().chain(rows);
    let rows: Vec<_> = rows.map(|row| row.map(|cell| printable(&cell, &[]))).collect();
    let widest = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max();
    let widths: Vec<_> = (0..N - 1).filter_map(widest).collect();
    let used: usize = widths.iter().map(|width| width + GAP.len()).sum();
    let last_width = usize::from(Term::stdout().size().1).saturating_sub(used).max(MIN_LAST_WIDTH);

    let mut text = String::new();
    for row in &rows {
        for (cell, width) in row.iter().zip(&widths) {
            text.extend([&*pad_str(cell, *width, Alignment::Left, None), GAP]);
        }
        text.extend([&*truncate_str(&row[N - 1], last_width, "…"), "\n"]);
    }
    output::print_text(&text)
}
