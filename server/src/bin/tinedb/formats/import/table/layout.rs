//! Finds a table in a file: its delimiter, and where it begins.

use super::rows::{Dialect, Row, Rows};
use crate::formats::import::File;
use crate::formats::import::names::alike;
use crate::formats::import::template::Template;
use crate::formats::{Refusal, Result};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How much at the top is searched for the header.
const SAMPLE_ROWS: usize = 50;
const SAMPLE_BYTES: usize = 1 << 20;

pub struct Layout {
    pub dialect: Dialect,
    /// The line of the table's first row, which is its header unless `--columns` was given.
    pub line: usize,
    /// Whether rows above that line are left out.
    pub has_preamble: bool,
}

/// The file as it reads with one delimiter.
struct Reading {
    layout: Layout,
    /// Whether the first row has every column of the key, or as many as `--columns` names.
    found: bool,
    /// Whether the first row has several cells, and the rest of the sample fits under it.
    regular: bool,
    cells: usize,
}

impl Layout {
    pub fn detect(file: &File, template: &Template) -> Result<Self> {
        let options = &file.options.table;
        let (mut text, mut first_line) = (file.text()?, String::new());
        let (mut top, mut delimiter) =
            (options.skip.unwrap_or(0).saturating_add(1), options.delimiter);
        text.skip_to(top)?;
        text.read_line(&mut first_line)?;
        if let Some(declared) = declared_delimiter(&first_line) {
            delimiter.get_or_insert(declared);
            top += 1;
        }
        let candidates = if delimiter.is_some() { delimiter.as_slice() } else { &DELIMITERS };
        // Of equal readings the last wins, and that is to be the comma.
        let readings = candidates.iter().rev().map(|&it| read(file, top, it, template));
        let mut readings = readings.collect::<Result<Vec<_>>>()?;
        readings.sort_by_key(|reading| (reading.found, reading.regular, reading.cells));
        let best = readings.pop().expect("there is at least one candidate").layout;

        if let Some(rival) = readings.pop().filter(|rival| rival.found && rival.regular) {
            let [one, other] = [&best, &rival.layout].map(|it| char::from(it.dialect.delimiter));
            let cause = format!("both {one:?} and {other:?} could be the delimiter");
            return Err(Refusal::on_line(best.line, format!("{cause}; choose with --delimiter")));
        }
        if best.has_preamble {
            let note = "taken as the header, and what stands above it left out";
            file.notes.add(best.line, format!("{note}; --skip says where the table begins"));
        }
        Ok(best)
    }

    /// The table's rows, from its first.
    pub fn rows<'a>(&self, file: &File<'a>) -> Result<Rows<'a>> {
        let mut text = file.text()?;
        text.skip_to(self.line)?;
        Ok(Rows::new(text, self.dialect))
    }
}

fn read(file: &File, top: usize, delimiter: u8, template: &Template) -> Result<Reading> {
    let options = &file.options.table;
    let dialect = Dialect {
        delimiter,
        has_quotes: !options.no_quotes,
        has_backslash_escapes: options.backslash_escapes,
        is_padded: false,
    };
    let mut layout = Layout { dialect, line: top, has_preamble: false };
    let mut rows = layout.rows(file)?;
    rows.bytes_left = SAMPLE_BYTES;
    let sample = rows.take(SAMPLE_ROWS).collect::<Result<Vec<_>>>()?;

    let fits = |row: &Row, cells| (row.width()..=row.len()).contains(&cells);
    let (first, found) = if options.columns.is_empty() {
        let has_key = |row: &Row| {
            let names = row.cells().map(|name| name.trim().trim_matches('"'));
            template.fields.iter().all(|field| names.clone().any(|name| alike(name, field)))
        };
        // A title may hold the key's one word, but then a wider header follows it.
        let searched = if options.skip.is_some() { 1 } else { SAMPLE_ROWS };
        let mut headers = sample.iter().take(searched).enumerate().filter(|it| has_key(it.1));
        let header = headers.clone().find(|it| it.1.width() > 1).or_else(|| headers.next());
        (header.map_or(0, |(index, _)| index), header.is_some())
    } else {
        (0, sample.iter().any(|row| fits(row, options.columns.len())))
    };
    let Some(head) = sample.get(first) else {
        return Ok(Reading { layout, found: false, regular: true, cells: 0 });
    };
    let mut later_cells = (1..head.width()).map(|it| (head.cell(it), head.is_quoted(it)));
    layout.dialect.is_padded = head.width() > 1
        && later_cells.all(|(cell, is_quoted)| cell.starts_with(' ') && !is_quoted);
    (layout.line, layout.has_preamble) = (head.line, first > 0);
    let cells = if options.columns.is_empty() { head.len() } else { options.columns.len() };
    let regular = cells > 1 && sample[first..].iter().all(|row| fits(row, cells));
    Ok(Reading { layout, found, regular, cells: head.len() })
}

/// Excel's `sep=;` line.
fn declared_delimiter(line: &str) -> Option<u8> {
    match line.trim_end_matches(['\r', '\n']).trim_matches('"').as_bytes() {
        [word @ .., delimiter] if word.eq_ignore_ascii_case(b"sep=") => Some(*delimiter),
        _ => None,
    }
}
