//! Finds a table in a file: its delimiter, and where it begins.

use csv::StringRecord;

use super::batch::Batch;
use super::flags::TableFlags;
use super::names::alike;
use super::template::Template;
use crate::commands::lines::Lines;
use crate::commands::{Failure, Result};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many rows at the top are searched for the header.
const SAMPLE_ROWS: usize = 50;

pub struct Layout {
    pub delimiter: u8,
    /// The offset of the table's first row, which is its header unless `--columns` was given.
    pub start: usize,
    /// Whether a space follows each delimiter.
    pub padded: bool,
}

/// The rows of `text` that hold anything, each with the offset of its first byte.
pub fn rows(
    text: &str,
    delimiter: u8,
    flags: &TableFlags,
) -> impl Iterator<Item = (usize, StringRecord)> {
    let mut reader = csv::ReaderBuilder::new();
    reader.has_headers(false).flexible(true).delimiter(delimiter).quoting(!flags.no_quotes);
    let records = reader.from_reader(text.as_bytes()).into_records();
    let records = records.map(|row| row.expect("text in memory is UTF-8, and any width will do"));
    records.filter(|row| width(row) > 0).map(|row| {
        // The reader's position is where it began to look, before any line ends that it skipped.
        let from = row.position().map_or(0, |position| position.byte() as usize);
        (text.len() - text[from..].trim_start_matches(['\r', '\n']).len(), row)
    })
}

/// How many cells there are up to the last that holds anything.
pub fn width(row: &StringRecord) -> usize {
    row.len() - row.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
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
    pub fn detect(
        text: &str,
        template: &Template,
        flags: &TableFlags,
        batch: &mut Batch,
    ) -> Result<Self> {
        let mut top = after_lines(text, flags.skip.unwrap_or(0));
        let mut delimiter = flags.delimiter;
        if let Some(declared) = declared_delimiter(&text[top..]) {
            delimiter.get_or_insert(declared);
            top += after_lines(&text[top..], 1);
        }
        let candidates = if delimiter.is_some() { delimiter.as_slice() } else { &DELIMITERS };
        // Of equal readings the last wins, and that is to be the comma.
        let readings = candidates.iter().rev().map(|&it| read(text, top, it, template, flags));
        let mut readings: Vec<_> = readings.collect();
        readings.sort_by_key(|reading| (reading.found, reading.regular, reading.cells));
        let best = readings.pop().expect("there is at least one candidate");

        let line = |offset| Lines::new(text).at(offset);
        if let Some(rival) = readings.pop().filter(|rival| rival.found && rival.regular) {
            let [one, other] = [&best, &rival].map(|it| char::from(it.layout.delimiter));
            let cause = format!("both {one:?} and {other:?} could be the delimiter");
            let message = format!("{cause}; choose with --delimiter");
            return Err(Failure::on_line(line(best.layout.start), message));
        }
        let first = rows(&text[top..], best.layout.delimiter, flags).next();
        if first.is_some_and(|(offset, _)| top + offset < best.layout.start) {
            let note = "taken as the header, and what stands above it left out";
            batch.note(line(best.layout.start), note);
        }
        Ok(best.layout)
    }
}

fn read(text: &str, top: usize, delimiter: u8, template: &Template, flags: &TableFlags) -> Reading {
    let sample: Vec<_> = rows(&text[top..], delimiter, flags).take(SAMPLE_ROWS).collect();
    let fits = |row: &StringRecord, cells| (width(row)..=row.len()).contains(&cells);
    let (first, found) = if flags.columns.is_empty() {
        let has_key = |row: &StringRecord| {
            let names = row.iter().map(|name| name.trim().trim_matches('"'));
            template.fields.iter().all(|field| names.clone().any(|name| alike(name, field)))
        };
        // A title may hold the key's one word, but then a wider header follows it.
        let searched = if flags.skip.is_some() { 1 } else { SAMPLE_ROWS };
        let mut headers = sample.iter().take(searched).enumerate().filter(|it| has_key(&it.1.1));
        let header = headers.clone().find(|it| width(&it.1.1) > 1).or_else(|| headers.next());
        (header.map_or(0, |(index, _)| index), header.is_some())
    } else {
        (0, sample.iter().any(|(_, row)| fits(row, flags.columns.len())))
    };
    let Some((offset, head)) = sample.get(first) else {
        let layout = Layout { delimiter, start: text.len(), padded: false };
        return Reading { layout, found: false, regular: true, cells: 0 };
    };
    let later_cells = head.iter().take(width(head)).skip(1);
    let padded = width(head) > 1 && { later_cells }.all(|cell| cell.starts_with(' '));
    let cells = if flags.columns.is_empty() { head.len() } else { flags.columns.len() };
    let regular = cells > 1 && sample[first..].iter().all(|(_, row)| fits(row, cells));
    let layout = Layout { delimiter, start: top + offset, padded };
    Reading { layout, found, regular, cells: head.len() }
}

/// Excel's `sep=;` line.
fn declared_delimiter(text: &str) -> Option<u8> {
    match text.split(['\r', '\n']).next()?.trim_matches('"').as_bytes() {
        [word @ .., delimiter] if word.eq_ignore_ascii_case(b"sep=") => Some(*delimiter),
        _ => None,
    }
}

fn after_lines(text: &str, count: usize) -> usize {
    let mut lines = Lines::new(text);
    (0..text.len()).find(|&offset| lines.at(offset) > count).unwrap_or(text.len())
}
