//! Reads CSV and TSV: each row becomes an object with a member for each column.
//!
//! `layout` finds the table, `rows` cuts it up and `shape` checks each row. A first pass gathers a
//! `profile` of each column, from which `columns` decides its type.

mod columns;
mod layout;
mod numbers;
mod profile;
mod rows;
mod shape;

use std::collections::{HashSet, VecDeque};
use std::iter;

use tinedb_proto::{Text, Value, quote};

use super::names::{column_names, locate};
use super::template::Template;
use super::{File, Findings, Found, Wanted};
use crate::formats::text::BYTE_ORDER_MARK;
use crate::formats::{Refusal, Result};
use columns::{Column, Declared, Kind};
use layout::Layout;
use profile::Profile;
use rows::Row;

pub struct Table {
    layout: Layout,
    template: Template,
    /// As the header or `--columns` has them, so some may be empty.
    names: Vec<String>,
    key_columns: Vec<usize>,
    kinds: Vec<Kind>,
    /// The columns in the order of their stored names, so that no row has to sort its members.
    stored: Vec<(Text, usize)>,
}

impl Table {
    pub(super) fn examine(file: &File, template: &Template) -> Result<Self> {
        let layout = Layout::detect(file, template)?;
        let (line, names) = (layout.line, read_names(file, &layout, template)?);
        let find = |wanted: &String, flag| {
            locate(wanted, flag, &names).map_err(|cause| Refusal::on_line(line, cause))
        };
        let key_columns = template.fields.iter().map(|field| find(field, "--key"));
        let key_columns = key_columns.collect::<Result<Vec<_>>>()?;
        let mut declared = vec![None; names.len()];
        for (kind, flag, wanted) in Declared::in_flags(&file.options.table) {
            if declared[find(wanted, flag)?].replace(kind).is_some_and(|other| other != kind) {
                return Err(Refusal(format!(
                    "{flag} and another flag both name {}",
                    quote(wanted)
                )));
            }
        }

        let template = template.clone();
        let mut table =
            Self { layout, template, names, key_columns, kinds: vec![], stored: vec![] };
        let profiles = table.survey(file)?;
        let names = table.stored_names(&profiles, file)?;
        let columns = profiles.iter().enumerate().map(|(index, profile)| Column {
            name: &names[index],
            profile,
            declared: declared[index],
            is_in_key: table.key_columns.contains(&index),
        });
        table.kinds =
            columns::kinds(&Vec::from_iter(columns), table.layout.dialect.delimiter, file)?;
        let stored = names.iter().enumerate().filter(|(_, name)| !name.is_empty());
        table.stored = stored.map(|(column, name)| (Text::from(name), column)).collect();
        table.stored.sort();
        Ok(table)
    }

    pub(super) fn findings<'a>(&'a self, file: &'a File, wanted: Wanted) -> Result<Findings<'a>> {
        Ok(Box::new(self.data(file)?.map(move |row| {
            let (row, options) = (row?, file.options);
            if let Some(field) = self.missing_field(&row, file) {
                let cause = format!("the key needs {}, which is empty or null", quote(field));
                return Ok(Found::Keyless { line: row.line, cause, hint: None });
            }
            let parts = self.key_columns.iter().map(|&it| self.kinds[it].in_key(row.cell(it)));
            let key = self.template.fill(&Vec::from_iter(parts), row.line, &file.notes)?;
            let members = self.stored.iter().map(|(name, column)| match row.cell(*column) {
                cell if options.is_null(cell) => (name, Value::Null),
                cell => (name, self.kinds[*column].value(cell)),
            });
            let value = if wanted == Wanted::Values { Value::object(members) } else { Value::Null };
            Ok(Found::key(row.line, key, value))
        })))
    }

    /// The rows below the header, each checked, but for those that `--skip-last` leaves out.
    fn data<'a>(&'a self, file: &'a File) -> Result<impl Iterator<Item = Result<Row>>> {
        let (options, dialect) = (&file.options.table, self.layout.dialect);
        let mut rows = self.layout.rows(file)?;
        if options.columns.is_empty()
            && let Some(header) = rows.next().transpose()?
        {
            rows.seam =
                Some(format!("{BYTE_ORDER_MARK}{}", header.raw.trim_end_matches(['\r', '\n'])));
        }
        let mut held_back = VecDeque::new();
        let mut next = move || {
            for row in rows.by_ref() {
                let row = row?;
                // Even in a row that is left out, since an open quote takes in those after it.
                shape::check_quotes(&row, dialect)?;
                held_back.push_back(row);
                let is_due = held_back.len() > options.skip_last.unwrap_or(0);
                let Some(row) = held_back.pop_front_if(|_| is_due) else { continue };
                if !shape::is_header(&row, &self.names, &self.key_columns)? {
                    return shape::check_width(&row, &self.names, dialect).map(|()| Some(row));
                }
                let note = "left out, as are any like it, since it holds the names of the columns";
                file.notes.once("header", row.line, || note);
            }
            Ok(None)
        };
        Ok(iter::from_fn(move || next().transpose()))
    }

    fn missing_field(&self, row: &Row, file: &File) -> Option<&String> {
        let is_missing = |cell: &str| cell.trim().is_empty() || file.options.is_null(cell);
        let index = self.key_columns.iter().position(|&column| is_missing(row.cell(column)))?;
        Some(&self.template.fields[index])
    }

    fn survey(&self, file: &File) -> Result<Vec<Profile>> {
        let (options, dialect) = (file.options, self.layout.dialect);
        let (mut profiles, mut last_row) = (vec![Profile::default(); self.names.len()], None);
        for row in self.data(file)? {
            let row = last_row.insert(row?);
            shape::note_doubts(row, dialect, &file.notes);
            // A row that is not stored has no say in the types.
            if self.missing_field(row, file).is_none() {
                for (column, profile) in profiles.iter_mut().enumerate() {
                    let cell = row.cell(column);
                    if !options.is_null(cell) {
                        let needs_quotes = cell.as_bytes().contains(&dialect.delimiter);
                        profile.add(row.line, cell, row.is_quoted(column) && !needs_quotes);
                    }
                }
            }
        }
        let skipped = options.table.skip.max(options.table.skip_last).is_some_and(|it| it > 0);
        match last_row {
            Some(row) => shape::note_totals(&row, &file.notes),
            None if self.layout.has_preamble || skipped => {
                let cause = "no row is left below this header";
                let way_out = "check --skip and --skip-last, or if it is no header, use --columns";
                return Err(Refusal::on_line(self.layout.line, format!("{cause}; {way_out}")));
            }
            None => {}
        }
        Ok(profiles)
    }

    /// Names of which no two are the same. A column that still has none holds nothing.
    fn stored_names(&self, profiles: &[Profile], file: &File) -> Result<Vec<String>> {
        let (line, mut names) = (self.layout.line, self.names.clone());
        for (column, name) in names.iter_mut().enumerate() {
            if name.is_empty() && profiles[column].filled > 0 {
                *name = format!("column_{}", column + 1);
                file.notes.add(line, format!("a column has no name, and is stored as `{name}`"));
            }
        }
        let mut seen = HashSet::new();
        if let Some(name) = names.iter().find(|name| !name.is_empty() && !seen.insert(*name)) {
            let cause = format!("two columns are named {}", quote(name));
            let way_out = format!("rename one, or name them all with --columns and --skip {line}");
            return Err(Refusal::on_line(line, format!("{cause}; {way_out}")));
        }
        Ok(names)
    }
}

fn read_names(file: &File, layout: &Layout, template: &Template) -> Result<Vec<String>> {
    let (options, mut rows) = (&file.options.table, layout.rows(file)?);
    let first = rows.next().ok_or_else(|| Refusal::new("it has no rows"))??;
    shape::check_quotes(&first, layout.dialect)?;
    if options.columns.is_empty() {
        let names = column_names(first.cells(), template);
        if first.cells().zip(&names).any(|(given, stored)| given.trim() != stored) {
            let note = format!("to match --key, the columns are named {}", names.join(","));
            file.notes.add(first.line, note);
        }
        return Ok(names);
    }
    // A spreadsheet pads a title to the table's width, and then it looks like a row.
    let second_width = rows.next().transpose()?.map_or(0, |row| row.width());
    if options.skip.is_none() && first.width() == 1 && second_width > 2 {
        let title = quote(first.cell(0));
        let way_out = "use --skip to say how many lines to leave out, 0 if it is data";
        return Err(Refusal::on_line(first.line, format!("{title} may be a title; {way_out}")));
    }
    Ok(options.columns.iter().map(|name| name.trim().to_owned()).collect())
}
