//! Reading a surface from CSV, as editors and spreadsheets save it.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv::StringRecord;
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use tinedb_tuner::{Setting, Space};

use super::surface::Surface;

const COLUMNS: [&str; 3] = ["top_level", "futures_per_txn", "throughput"];
const DELIMITERS: [u8; 4] = *b",;\t|";

struct Row {
    line: usize,
    /// In the order of `COLUMNS`.
    cells: [String; 3],
}

pub fn read(path: &Path) -> Result<Surface> {
    parse(&std::fs::read(path).context("cannot read the surface")?)
}

fn parse(bytes: &[u8]) -> Result<Surface> {
    let text = decode(bytes);
    let rows =
        DELIMITERS.iter().find_map(|&delimiter| rows(&text, delimiter)).with_context(|| {
            format!("no line names the columns; begin the file with `{}`", COLUMNS.join(","))
        })??;
    ensure!(!rows.is_empty(), "there are no rows under the header; add one for each setting");

    let has_decimal_comma = has_decimal_comma(&rows)?;
    let mut table = HashMap::new();
    for row in &rows {
        let (setting, throughput) =
            parse_row(row, has_decimal_comma).with_context(|| format!("line {}", row.line))?;
        if let Some((first, _)) = table.insert(setting, (row.line, throughput)) {
            bail!("line {}: {setting} is also on line {first}; keep one row for it", row.line);
        }
    }

    let size = |setting: &Setting| setting.top_level.saturating_mul(setting.futures_per_txn);
    let largest = table.iter().map(|(setting, &(line, _))| (size(setting), line)).max();
    let (workers, line) = largest.unwrap_or_default();
    let space = Space::new(workers);
    if let Some(missing) = space.settings().find(|setting| !table.contains_key(setting)) {
        bail!(
            "there is no row for {missing}; line {line} needs {workers} workers, so give one for \
             every setting with top_level × futures_per_txn ≤ {workers}"
        );
    }
    ensure!(
        table.values().any(|&(_, throughput)| throughput > 0.0),
        "every throughput is 0, so there is no optimum to find"
    );
    Ok(Surface::new(space, |setting| table[&setting].1))
}

/// Only ASCII has meaning here, so a legacy code page can be read as UTF-8 without harm.
fn decode(bytes: &[u8]) -> String {
    let unmarked = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    // A byte-order mark overrides the guess.
    unmarked.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n")
}

/// The rows under the header; `None` if there is no header with this delimiter.
fn rows(text: &str, delimiter: u8) -> Option<Result<Vec<Row>>> {
    let records = text.lines().zip(1..).filter(|(line, _)| !line.trim_start().starts_with('#'));
    let mut records = records.map(|(line, number)| (split(line, delimiter), number));
    let (indexes, width) = records.find_map(|(header, _)| {
        let find = |column| header.iter().position(|cell| letters(cell) == letters(column));
        let [t, c, throughput] = COLUMNS.map(find);
        Some(([t?, c?, throughput?], filled_width(&header)))
    })?;
    let rows = records.filter(|(record, _)| filled_width(record) > 0).map(|(record, line)| {
        ensure!(
            filled_width(&record) <= width,
            "line {line}: there are more cells than the header's {width}; write decimals with a point"
        );
        Ok(Row { line, cells: indexes.map(|index| record.get(index).unwrap_or("").to_owned()) })
    });
    Some(rows.collect())
}

fn split(line: &str, delimiter: u8) -> StringRecord {
    let mut builder = csv::ReaderBuilder::new();
    let mut reader = builder.delimiter(delimiter).has_headers(false).from_reader(line.as_bytes());
    let record = reader.records().next().and_then(Result::ok).unwrap_or_default();
    record.iter().map(|cell| cell.trim().trim_matches('"')).collect()
}

fn filled_width(record: &StringRecord) -> usize {
    record.len() - record.iter().rev().take_while(|cell| cell.is_empty()).count()
}

fn letters(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase()
}

/// A comma is a decimal mark if no throughput has a point, and it cannot be grouping thousands.
fn has_decimal_comma(rows: &[Row]) -> Result<bool> {
    let cells = || rows.iter().map(|row| row.cells[2].as_str());
    let Some(row) = rows.iter().find(|row| row.cells[2].contains(',')) else { return Ok(false) };
    let is_plainly_decimal = |cell: &str| {
        cell.split_once(',').is_some_and(|(whole, rest)| whole == "0" || rest.len() != 3)
    };
    ensure!(
        !cells().any(|cell| cell.contains('.')) && cells().any(is_plainly_decimal),
        "line {}: the comma in {:?} may mark decimals or thousands; write numbers like 1234.5",
        row.line,
        row.cells[2],
    );
    Ok(true)
}

fn parse_row(row: &Row, has_decimal_comma: bool) -> Result<(Setting, f64)> {
    let number = |index: usize, is_valid: fn(&f64) -> bool, expected: &str| {
        let cell = &row.cells[index];
        let text = if has_decimal_comma { cell.replace(',', ".") } else { cell.clone() };
        let number = text.parse().ok().filter(is_valid);
        number.ok_or_else(|| anyhow!("{} is {cell:?}; it must be {expected}", COLUMNS[index]))
    };
    let count = |index| {
        let is_count = |number: &f64| *number >= 1.0 && number.fract() == 0.0;
        number(index, is_count, "a whole number from 1").map(|count| count as usize)
    };
    let setting = Setting::new(count(0)?, count(1)?);
    let is_throughput = |number: &f64| (0.0..1e300).contains(number);
    Ok((setting, number(2, is_throughput, "a number from 0, like 1234.5")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "top_level,futures_per_txn,throughput\n1,1,1\n1,2,1.5\n2,1,1.25\n";

    #[test]
    fn every_way_of_saving_it_reads_the_same() {
        let utf16 = |mark: &[u8], order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            mark.iter().copied().chain(CLEAN.encode_utf16().flat_map(order)).collect()
        };
        let files: [Vec<u8>; 10] = [
            CLEAN.into(),
            format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
            CLEAN.replace('\n', "\r").replace(',', "\t").into(),
            CLEAN.replace(',', ";").replace('.', ",").into(),
            CLEAN.replace(',', " , ").replace('\n', ",\n\n,,\n# a note\n").into(),
            [b"Caf\xe9 run\n\n", CLEAN.as_bytes()].concat(),
            "Throughput,note,Futures per txn,TOP-LEVEL\n1.25,\"a,b\",1,2\n1,,1,1.0\n15e-1,,2,1"
                .into(),
            utf16(b"\xff\xfe", u16::to_le_bytes),
            utf16(b"\xfe\xff", u16::to_be_bytes),
            utf16(b"", u16::to_le_bytes),
        ];
        for file in files {
            let surface = parse(&file).unwrap();
            let throughputs = surface.space().settings().map(|setting| surface.throughput(setting));
            assert_eq!(throughputs.collect::<Vec<_>>(), [1.0, 1.5, 1.25]);
        }
    }

    #[test]
    fn a_bad_file_is_told_the_line_and_the_cause() {
        let cases = [
            (String::new(), "no line names the columns"),
            (CLEAN.replace("throughput", "speed"), "no line names the columns"),
            (COLUMNS.join(","), "no rows"),
            (CLEAN.replace("1,2,1.5\n", ""), "no row for (1, 2)"),
            (format!("{CLEAN}1e30,1e30,1"), "line 5 needs"),
            (format!("{CLEAN}1,2,7"), "line 5: (1, 2) is also on line 3"),
            (CLEAN.replace("1.5", "NaN"), "line 3: throughput is \"NaN\""),
            (CLEAN.replace("1.5", "-1"), "line 3: throughput is \"-1\""),
            (CLEAN.replace(",1.5", ""), "line 3: throughput is \"\""),
            (CLEAN.replace("1.5", "1,5"), "line 3: there are more cells"),
            (CLEAN.replace("1.5", "\"1,500\""), "line 3: the comma in \"1,500\""),
            (CLEAN.replace("2,1,", "0,1,"), "line 4: top_level is \"0\""),
            (CLEAN.replace("1,2,", "1,2.5,"), "line 3: futures_per_txn is \"2.5\""),
            (format!("{}\n1,1,0", COLUMNS.join(",")), "every throughput is 0"),
        ];
        for (file, expected) in cases {
            let message = format!("{:#}", parse(file.as_bytes()).err().expect(expected));
            assert!(message.contains(expected), "{message}");
        }
    }
}
