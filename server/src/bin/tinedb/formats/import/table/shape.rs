//! Checks that a row belongs in its table, and names the likely cause when it does not.

use super::rows::{Dialect, Row};
use crate::formats::import::names::alike;
use crate::formats::import::notes::Notes;
use crate::formats::{Refusal, Result};

const BACKSLASHES: &str =
    "backslashes seem to escape the characters after them, so add --backslash-escapes";
const TOTALS: [&str; 5] = ["total", "totals", "grand total", "subtotal", "sum"];

pub fn check_quotes(row: &Row, dialect: Dialect) -> Result<()> {
    row.flaw.map_or(Ok(()), |(line, cause)| {
        let way_out = match has_escapes(row, dialect) {
            true => BACKSLASHES,
            false => {
                "double the quotes inside a quoted cell, or if quotes never enclose a cell in this \
                 file, use --no-quotes"
            }
        };
        Err(Refusal::on_line(line, format!("{cause}; {way_out}")))
    })
}

/// Files that were joined end to end repeat their header.
pub fn is_header(row: &Row, names: &[String], key_columns: &[usize]) -> Result<bool> {
    // One cell alone may well be data.
    if row.width() < 2 && !row.has_byte_order_mark() {
        return Ok(false);
    }
    // Most rows begin with a number, and most headers have no such name.
    let begins_with_digit = |text: &str| text.starts_with(|first: char| first.is_ascii_digit());
    let is_plain_data =
        begins_with_digit(&row.raw) && !names.iter().any(|it| begins_with_digit(it));
    if is_plain_data {
        return Ok(false);
    }
    let cells = row.cells().take(row.width());
    let is_name = |cell: &str| names.iter().any(|name| alike(cell, name));
    let has_key =
        || key_columns.iter().all(|&it| cells.clone().any(|cell| alike(cell, &names[it])));
    if row.cells().zip(names).all(|(cell, name)| alike(cell, name)) {
        Ok(true)
    } else if (row.has_byte_order_mark() || cells.clone().all(is_name)) && has_key() {
        let cause = "this is another header, whose columns differ from those of the first";
        Err(Refusal::on_line(row.line, format!("{cause}; import each table by itself")))
    } else {
        Ok(false)
    }
}

/// Empty cells at the end of a row are no cells too many, nor unnamed columns any too few.
pub fn check_width(row: &Row, names: &[String], dialect: Dialect) -> Result<()> {
    let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    if row.len() >= named && row.width() <= names.len() {
        return Ok(());
    }
    let cause = format!("the table has {named} columns, but this row has {}", row.len());
    let way_out = if has_escapes(row, dialect) {
        BACKSLASHES
    } else if quotes_hide_cells(row, named, dialect) {
        "if its quotes are ordinary characters, use --no-quotes"
    } else {
        "fix or remove the row, quote any cell that holds the delimiter, or check --columns, \
         --delimiter, --skip and --skip-last"
    };
    Err(Refusal::on_line(row.line, format!("{cause}; {way_out}")))
}

/// Notes a row that is well formed, but may have been meant otherwise.
pub fn note_doubts(row: &Row, dialect: Dialect, notes: &Notes) {
    if !row.raw.contains('"') {
        return;
    }
    if lines(row).nth(1).is_some() && quotes_hide_cells(row, row.len(), dialect) {
        notes.once("swallowed", row.line, || {
            format!(
                "a quoted cell joins {} lines, each of which looks like a row; if its quotes are \
                 ordinary characters, use --no-quotes",
                lines(row).count()
            )
        });
    }
    if !dialect.has_backslash_escapes && row.cells().any(|cell| cell.contains("\\\"")) {
        let note = "`\\\"` is stored as it stands; if it means a quote, add --backslash-escapes";
        notes.once("escapes", row.line, || note);
    }
}

pub fn note_totals(last_row: &Row, notes: &Notes) {
    let label = last_row.cells().map(str::trim).find(|cell| !cell.is_empty()).unwrap_or_default();
    if TOTALS.iter().any(|total| alike(label.trim_end_matches(':'), total)) {
        let note = "this looks like a row of totals; leave it out with --skip-last 1";
        notes.add(last_row.line, note);
    }
}

fn has_escapes(row: &Row, dialect: Dialect) -> bool {
    let is_escape = |pair: &[u8]| pair[0] == b'\\' && [b'"', dialect.delimiter].contains(&pair[1]);
    !dialect.has_backslash_escapes && row.raw.as_bytes().windows(2).any(is_escape)
}

/// Whether each of the row's lines would be a row of so many `cells` if quotes meant nothing.
fn quotes_hide_cells(row: &Row, cells: usize, dialect: Dialect) -> bool {
    (0..row.len()).any(|column| row.is_quoted(column))
        && lines(row).all(|line| line.split(char::from(dialect.delimiter)).count() == cells)
}

fn lines(row: &Row) -> impl Iterator<Item = &str> {
    row.raw.split(['\r', '\n']).filter(|line| !line.is_empty())
}
