//! Gives each column of a table its type, and says why one that looks numeric stays text.

use csv::StringRecord;
use tinedb_proto::quote;

use super::batch::Batch;
use super::flags::TableFlags;
use super::layout::Layout;
use super::numbers::{Evidence, Notation};
use crate::commands::{Failure, Result};

pub struct Row {
    pub line: usize,
    pub cells: StringRecord,
}

impl Row {
    /// The cell in `column`; `None` if it stands for null.
    pub fn cell(&self, column: usize, flags: &TableFlags) -> Option<&str> {
        let cell = self.cells.get(column).unwrap_or_default();
        (!flags.null.iter().any(|null| null == cell.trim() || null == cell)).then_some(cell)
    }
}

/// The notation of each column that is numbers, and `None` for each that is text.
pub fn notations(
    rows: &[Row],
    names: &[String],
    text_columns: &[usize],
    layout: &Layout,
    flags: &TableFlags,
    batch: &mut Batch,
) -> Result<Vec<Option<Notation>>> {
    let cells = |column| rows.iter().filter_map(move |it| Some((it.line, it.cell(column, flags)?)));
    let evidence: Vec<_> = (0..names.len())
        .map(|column| match text_columns.contains(&column) {
            true => Evidence::Text,
            false => Evidence::of(cells(column).map(|(_, cell)| cell)),
        })
        .collect();

    let mut notations = vec![None; names.len()];
    for (column, name) in names.iter().enumerate().filter(|it| !text_columns.contains(&it.0)) {
        let notation = match flags.decimal {
            Some(decimal) => Notation::grouped(decimal),
            None => evidence[column]
                .notation(layout.delimiter, &evidence)
                .ok_or_else(|| ambiguous(name, cells(column)))?,
        };
        let mut strays = cells(column).filter(|(_, cell)| notation.parse(cell).is_none());
        let Some((line, stray)) = strays.next() else {
            notations[column] = Some(notation);
            continue;
        };
        let way_out = if evidence[column] != Evidence::Text {
            "to read it as one, name the decimal mark with --decimal"
        } else if 2 * (strays.count() + 1) <= cells(column).count() {
            "mend it, or if it stands for no value, name it with --null"
        } else {
            continue;
        };
        let name = quote(name);
        let stray = if stray.is_empty() { "an empty cell".to_owned() } else { quote(stray) };
        batch.note(
            line,
            format!("{name} stays text, since {stray} is not a plain number; {way_out}"),
        );
    }
    Ok(notations)
}

fn ambiguous<'a>(name: &str, mut cells: impl Iterator<Item = (usize, &'a str)>) -> Failure {
    let (line, cell) = cells.find(|(_, cell)| cell.contains(['.', ','])).unwrap_or_default();
    let (cell, name) = (quote(cell), quote(name));
    let cause = format!("{cell} in the column {name} can be read in more than one way");
    let way_out = "use --decimal comma or --decimal point, or keep the column as it is with --text";
    Failure::on_line(line, format!("{cause}; {way_out}"))
}
