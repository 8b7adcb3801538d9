//! Reads CSV and TSV: each row becomes an object with a member for each column.

use std::borrow::Cow;
use std::collections::HashSet;

use csv::StringRecord;
use tinedb_proto::{Text, Value, quote};

use super::batch::Batch;
use super::columns::{self, Row};
use super::flags::TableFlags;
use super::layout::{self, Layout, width};
use super::names::{alike, column_names, locate};
use super::quoting;
use super::template::Template;
use crate::commands::lines::Lines;
use crate::commands::{Failure, Result};

pub fn read(text: &str, template: &Template, flags: &TableFlags, batch: &mut Batch) -> Result<()> {
    let layout = Layout::detect(text, template, flags, batch)?;
    let mut rows = split(text, &layout, flags)?;
    let (first_line, mut names) = take_names(&mut rows, template, flags, batch)?;

    let find = |wanted: &[String], flag| {
        let found = wanted.iter().map(|wanted| locate(wanted, flag, &names));
        found.collect::<Result<Vec<_>, _>>().map_err(|cause| Failure::on_line(first_line, cause))
    };
    let key_columns = find(&template.fields, "--key")?;
    let text_columns = find(&flags.text, "--text")?;
    check_widths(&rows, &names)?;
    name_the_nameless(&mut names, &rows, first_line, batch)?;
    let notations = columns::notations(&rows, &names, &text_columns, &layout, flags, batch)?;

    // In the order of their names, so that no row has to sort its members.
    let stored = names.iter().enumerate().filter(|(_, name)| !name.is_empty());
    let mut stored: Vec<_> = stored.map(|(column, name)| (Text::from(name), column)).collect();
    stored.sort();
    for row in rows {
        let key = template.fill(|field| row.cell(key_columns[field], flags).map(str::trim));
        let members = stored.iter().map(|(name, column)| {
            let value = row.cell(*column, flags).map_or(Value::Null, |cell| {
                notations[*column].and_then(|it| it.parse(cell)).unwrap_or_else(|| cell.into())
            });
            (name, value)
        });
        batch.add(row.line, key, Value::object(members))?;
    }
    Ok(())
}

fn split(text: &str, layout: &Layout, flags: &TableFlags) -> Result<Vec<Row>> {
    let first_line = Lines::new(text).at(layout.start);
    let mut table = Cow::from(&text[layout.start..]);
    if !flags.no_quotes {
        table = quoting::tidy(&table, first_line, layout.delimiter, layout.padded)?.into();
    }
    let mut lines = Lines::starting_at(&table, first_line);
    let rows = layout::rows(&table, layout.delimiter, flags);
    Ok(rows.map(|(offset, cells)| Row { line: lines.at(offset), cells }).collect())
}

/// The table's first line and the names of its columns. Leaves only data in `rows`.
fn take_names(
    rows: &mut Vec<Row>,
    template: &Template,
    flags: &TableFlags,
    batch: &mut Batch,
) -> Result<(usize, Vec<String>)> {
    let first = rows.first().ok_or_else(|| Failure::new("it has no rows"))?;
    let line = first.line;
    let names: Vec<_> = if flags.columns.is_empty() {
        let header = rows.remove(0).cells;
        let names = column_names(&header, template);
        if header.iter().zip(&names).any(|(given, stored)| given.trim() != stored) {
            batch.note(line, format!("to match --key, the columns are named {}", names.join(",")));
        }
        names
    } else {
        // A spreadsheet pads a title to the table's width, and then it looks like a row.
        let second_width = rows.get(1).map_or(0, |row| width(&row.cells));
        if flags.skip.is_none() && width(&first.cells) == 1 && second_width > 2 {
            let title = quote(&first.cells[0]);
            let way_out = "use --skip to say how many lines to leave out, 0 if it is data";
            return Err(Failure::on_line(line, format!("{title} may be a title; {way_out}")));
        }
        flags.columns.iter().map(|name| name.trim().to_owned()).collect()
    };

    // Files that were joined end to end repeat their header. One cell alone may well be data.
    let is_header = |cells: &StringRecord| {
        width(cells) > 1 && cells.iter().zip(&names).all(|(cell, name)| alike(cell, name))
    };
    for row in rows.extract_if(.., |row| is_header(&row.cells)) {
        batch.note(row.line, "left out, since it holds the names of the columns");
    }
    Ok((line, names))
}

/// Empty cells at the end of a row are no cells too many, nor unnamed columns any too few.
fn check_widths(rows: &[Row], names: &[String]) -> Result<()> {
    let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
    let misfit = rows.iter().find(|row| row.cells.len() < named || width(&row.cells) > names.len());
    misfit.map_or(Ok(()), |row| {
        let cells = row.cells.len();
        let cause = format!("the table has {named} columns, but this row has {cells}");
        let way_out = "mend or remove the row, quote any cell that holds the delimiter, or check \
                       --columns, --delimiter and --skip";
        Err(Failure::on_line(row.line, format!("{cause}; {way_out}")))
    })
}

/// Afterwards no two columns share a name, and one that has none holds nothing.
fn name_the_nameless(
    names: &mut [String],
    rows: &[Row],
    line: usize,
    batch: &mut Batch,
) -> Result<()> {
    for (column, name) in names.iter_mut().enumerate().filter(|(_, name)| name.is_empty()) {
        if rows.iter().any(|row| row.cells.get(column).is_some_and(|it| !it.trim().is_empty())) {
            *name = format!("column_{}", column + 1);
            batch.note(line, format!("a column has no name, and is stored as `{name}`"));
        }
    }
    let mut seen = HashSet::new();
    names.iter().find(|name| !name.is_empty() && !seen.insert(*name)).map_or(Ok(()), |name| {
        let way_out = format!("rename one, or name them all with --columns and --skip {line}");
        Err(Failure::on_line(line, format!("two columns are named {}; {way_out}", quote(name))))
    })
}
