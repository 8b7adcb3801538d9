//! Cuts text into rows and cells.
//!
//! The csv crate cannot serve here. It reads any misplaced quote as something without saying so,
//! does not tell which cells were quoted, and takes a quote after a space for an ordinary character.

use crate::formats::Result;
use crate::formats::text::{BYTE_ORDER_MARK, TextReader};

#[derive(Clone, Copy)]
pub struct Dialect {
    pub delimiter: u8,
    pub has_quotes: bool,
    pub has_backslash_escapes: bool,
    /// Whether spaces follow each delimiter.
    pub is_padded: bool,
}

#[derive(Default)]
pub struct Row {
    pub line: usize,
    /// Its lines as they stand in the file.
    pub raw: String,
    /// The line and the description of its first misplaced quote.
    pub flaw: Option<(usize, &'static str)>,
    /// The cells, end to end.
    text: String,
    cells: Vec<Cell>,
}

struct Cell {
    start: usize,
    end: usize,
    is_quoted: bool,
}

impl Row {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// How many cells there are up to the last that holds anything.
    pub fn width(&self) -> usize {
        self.len() - self.cells().rev().take_while(|cell| cell.trim().is_empty()).count()
    }

    /// Empty beyond the last.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| &self.text[cell.start..cell.end])
    }

    pub fn cells(&self) -> impl DoubleEndedIterator<Item = &str> + Clone {
        (0..self.len()).map(|column| self.cell(column))
    }

    pub fn is_quoted(&self, column: usize) -> bool {
        self.cells.get(column).is_some_and(|cell| cell.is_quoted)
    }

    /// Whether it begins a file that was appended to another.
    pub fn has_byte_order_mark(&self) -> bool {
        self.raw.starts_with(BYTE_ORDER_MARK)
    }
}

/// The rows that hold anything.
pub struct Rows<'a> {
    text: TextReader<'a>,
    dialect: Dialect,
    /// How much more is read, in whole lines.
    pub bytes_left: usize,
    /// What an appended file begins with. It is cut from the end of a line.
    pub seam: Option<String>,
    /// The line that was read last.
    line: usize,
}

impl<'a> Rows<'a> {
    pub fn new(text: TextReader<'a>, dialect: Dialect) -> Self {
        Self { text, dialect, bytes_left: usize::MAX, seam: None, line: 0 }
    }

    fn read(&mut self) -> Result<Option<Row>> {
        let mut row = Row { line: self.text.line(), ..Row::default() };
        if !self.read_line(&mut row.raw)? {
            return Ok(None);
        }
        row.text.reserve(row.raw.len());
        let Dialect { delimiter, has_quotes, is_padded, .. } = self.dialect;
        let past_spaces =
            |raw: &str, at: usize| raw.len() - raw[at..].trim_start_matches(' ').len();
        let mut at = row.raw.len() - row.raw.trim_start_matches(BYTE_ORDER_MARK).len();
        loop {
            if is_padded {
                at = past_spaces(&row.raw, at);
            }
            let (start, line) = (row.text.len(), self.line);
            let is_quoted = has_quotes && row.raw[at..].starts_with('"');
            if is_quoted {
                at = self.copy(&mut row, at + 1, true)?;
                if at == row.raw.len() {
                    row.flaw.get_or_insert((line, "a quote is never closed"));
                } else {
                    at = if delimiter == b' ' { at + 1 } else { past_spaces(&row.raw, at + 1) };
                }
            }
            let quoted_end = row.text.len();
            at = self.copy(&mut row, at, false)?;
            if is_quoted && row.text.len() > quoted_end {
                row.flaw.get_or_insert((line, "a cell goes on after its closing quote"));
            }
            row.cells.push(Cell { start, end: row.text.len(), is_quoted });
            if row.raw.as_bytes().get(at) != Some(&delimiter) {
                return Ok(Some(row));
            }
            at += 1;
        }
    }

    /// Copies a cell's text from `at`, over as many lines as it takes. Returns the place of the
    /// closing quote, or else of the delimiter or line end; at the end of the file, the row's length.
    fn copy(&mut self, row: &mut Row, mut at: usize, in_quotes: bool) -> Result<usize> {
        let Dialect { delimiter, has_backslash_escapes, .. } = self.dialect;
        let is_special = |byte: u8| match byte {
            b'"' => in_quotes,
            b'\r' | b'\n' => !in_quotes,
            _ => byte == delimiter && !in_quotes || byte == b'\\' && has_backslash_escapes,
        };
        loop {
            let rest = &row.raw[at..];
            let plain = rest.bytes().position(is_special).unwrap_or(rest.len());
            row.text += &rest[..plain];
            at += plain;
            if at == row.raw.len() && self.read_line(&mut row.raw)? {
                continue;
            }
            let (skipped, kept) = match row.raw.as_bytes()[at..] {
                [b'"', b'"', ..] => (1, 1),
                [b'\\', ..] if delimiter == b'\\' && !in_quotes => return Ok(at),
                [b'\\', b'\r', b'\n', ..] => (1, 2),
                [b'\\', next, ..] if next == delimiter || b"\"\\\r\n".contains(&next) => (1, 1),
                // As in `\N`, or `C:\temp` from a program that escapes only quotes.
                [b'\\', ..] => (0, 1),
                _ => return Ok(at),
            };
            row.text += &row.raw[at + skipped..][..kept];
            at += skipped + kept;
        }
    }

    fn read_line(&mut self, raw: &mut String) -> Result<bool> {
        let start = raw.len();
        self.line = self.text.line();
        if self.bytes_left == 0 || !self.text.read_line(raw)? {
            return Ok(false);
        }
        self.bytes_left = self.bytes_left.saturating_sub(raw.len() - start);
        let line = raw[start..].trim_end_matches(['\r', '\n']);
        if let Some(before) = self.seam.as_deref().and_then(|seam| line.strip_suffix(seam)) {
            raw.truncate(start + before.len());
            raw.push('\n');
        }
        Ok(true)
    }
}

impl Iterator for Rows<'_> {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        loop {
            match self.read() {
                Ok(Some(row)) if row.width() == 0 && row.flaw.is_none() => {}
                read => return read.transpose(),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::text::Assume;

    const PLAIN: Dialect = Dialect {
        delimiter: b',',
        has_quotes: true,
        has_backslash_escapes: false,
        is_padded: false,
    };

    fn rows(text: &[u8], dialect: Dialect) -> Vec<Row> {
        let text = TextReader::new(text, Assume::Unicode).unwrap();
        Rows::new(text, dialect).map(Result::unwrap).collect()
    }

    #[test]
    fn what_the_csv_crate_writes_is_read_back() {
        let pieces = ["a", "ł", " ", "\"", ",", "\n", "\r", "\r\n", "\\"];
        for seed in 0..2000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut cell = || -> String {
                (0..random.usize(..4)).map(|_| random.choice(pieces).unwrap()).collect()
            };
            let table = [(); 3].map(|()| [cell(), "x".to_owned(), cell()]);
            let mut writer = csv::Writer::from_writer(Vec::new());
            table.iter().for_each(|row| writer.write_record(row).unwrap());
            let read = rows(&writer.into_inner().unwrap(), PLAIN);
            assert!(read.iter().all(|row| row.flaw.is_none()), "{table:?}");
            assert_eq!(Vec::from_iter(read.iter().map(|row| Vec::from_iter(row.cells()))), table);
        }
    }

    #[test]
    fn padding_goes_from_outside_quotes_only() {
        let read = rows(b"a, \" b, c\" ,  d\n", Dialect { is_padded: true, ..PLAIN });
        assert_eq!(Vec::from_iter(read[0].cells()), ["a", " b, c", "d"]);
    }

    #[test]
    fn a_misplaced_quote_names_its_line() {
        for text in ["a\r\"b\nc", "a\n\"b\"c", "a\r\n\"b\"\"", "a\n\"", "\"a\nb\",\"c"] {
            let flaw = rows(text.as_bytes(), PLAIN).iter().find_map(|row| row.flaw);
            assert_eq!(flaw.unwrap().0, 2, "{text:?}");
        }
    }
}
