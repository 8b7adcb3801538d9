//! Turns a CSV, TSV or JSON file into records, in several passes and little memory.
//!
//! [`Import::examine`] reads and checks the whole file before the server hears of it. Where a file
//! can be read in two ways, it refuses or leaves a note, and names the flag that settles it.
//! [`Import::records`] then reads the file once more, for what is to be stored.

mod duplicates;
mod json;
mod names;
mod notes;
mod options;
mod table;
mod template;

use std::path::Path;

use serde::Serialize;
use tinedb_proto::{Entry, Text, Value, check_key};

use super::source::Source;
use super::text::{Assume, TextReader};
use super::{Content, Record, Records, Refusal, Result, backup};
use duplicates::{Census, Winners};
use notes::Notes;
use options::Format;
pub use options::Options;
use table::Table;

pub struct Import<'a> {
    file: File<'a>,
    /// `None` for JSON.
    table: Option<Table>,
    winners: Winners,
    pub counts: Counts,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    /// Rows left out because another has their key.
    pub duplicates: u64,
    /// Rows left out because they have no key.
    pub keyless: u64,
    pub keys: u64,
    pub modules: u64,
}

/// What every pass needs.
struct File<'a> {
    source: &'a Source,
    options: &'a Options,
    notes: Notes,
}

/// What a row or a JSON record turned out to be.
enum Found {
    Record(Record),
    Keyless {
        line: usize,
        cause: String,
        /// How to get the key after all, where the row suggests a way.
        hint: Option<String>,
    },
}

type Findings<'a> = Box<dyn Iterator<Item = Result<Found>> + 'a>;

/// Whether a pass needs the values. Those of a table take most of its time.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Keys,
    Values,
}

impl<'a> Import<'a> {
    /// `path` matters only for its extension.
    pub fn examine(source: &'a Source, path: &Path, options: &'a Options) -> Result<Self> {
        let file = File { source, options, notes: Notes::default() };
        let head = file.head()?;
        if head.starts_with(backup::SIGNATURE) {
            return Err(Refusal::new("this is a backup, which `tinedb restore` checks and reads"));
        }
        if options.key.is_some() && head.is_empty() {
            return Err(Refusal::new("there is nothing in it"));
        }
        let format = options.format(path, &head);
        options.check_for(format)?;
        let table = match (format, &options.key) {
            (Format::Json, _) => None,
            (Format::Csv, Some(template)) => Some(Table::examine(&file, template)?),
            (Format::Csv, None) => {
                return Err(Refusal::new(
                    "this is no export, so say how a row's key is made, as in --key 'user:{id}'",
                ));
            }
        };
        let mut import =
            Self { file, table, winners: Winners::default(), counts: Counts::default() };
        import.check_keys()?;
        Ok(import)
    }

    /// What the user should know about how the file was read.
    pub fn notes(&self) -> Vec<String> {
        self.file.notes.all()
    }

    /// What is to be stored, with each key once.
    pub fn records(&self) -> Result<Records<'_>> {
        let mut keys_seen = 0;
        Ok(Box::new(self.all_records(Wanted::Values)?.filter(move |record| match record {
            Ok(Record { content: Content::Key(Entry { key, .. }), .. }) => {
                keys_seen += 1;
                self.winners.has(key, keys_seen - 1)
            }
            _ => true,
        })))
    }

    fn check_keys(&mut self) -> Result<()> {
        let (options, notes) = (self.file.options, &self.file.notes);
        let (mut counts, mut census, mut first_keyless) = (self.counts, Census::default(), None);
        for found in self.findings(Wanted::Keys)? {
            match found? {
                Found::Record(Record { content: Content::Key(Entry { key, .. }), line }) => {
                    check_key(&key).map_err(|error| Refusal::on_line(line, error.message))?;
                    census.count(key);
                    counts.keys += 1;
                }
                Found::Record(_) => counts.modules += 1,
                Found::Keyless { line, cause, hint } if options.skip_keyless => {
                    notes
                        .once("keyless", line, || format!("left out, as are any like it: {cause}"));
                    first_keyless.get_or_insert((line, cause, hint));
                    counts.keyless += 1;
                }
                Found::Keyless { line, cause, hint } => {
                    let usual = "fix the row, or leave such rows out with --skip-keyless";
                    let way_out = hint.as_deref().unwrap_or(usual);
                    return Err(Refusal::on_line(line, format!("{cause}; {way_out}")));
                }
            }
        }
        if counts.keys == 0 && options.key.is_some() {
            if let Some((line, cause, hint)) = first_keyless {
                let way_out = hint.as_deref().unwrap_or("check --key");
                return Err(Refusal::on_line(
                    line,
                    format!("no row has a key: {cause}; {way_out}"),
                ));
            }
            notes.general("the file has no rows, so nothing is stored".to_owned());
        }
        let winners = census.settle(|| self.keys(), options.duplicates, notes)?;
        counts.duplicates = winners.losers;
        counts.keys -= winners.losers;
        (self.counts, self.winners) = (counts, winners);
        Ok(())
    }

    fn findings(&self, wanted: Wanted) -> Result<Findings<'_>> {
        match &self.table {
            Some(table) => table.findings(&self.file, wanted),
            None => json::findings(&self.file),
        }
    }

    fn all_records(&self, wanted: Wanted) -> Result<Records<'_>> {
        Ok(Box::new(self.findings(wanted)?.filter_map(|found| match found {
            Ok(Found::Record(record)) => Some(Ok(record)),
            Ok(Found::Keyless { .. }) => None,
            Err(refusal) => Some(Err(refusal)),
        })))
    }

    /// Each key with its line.
    fn keys(&self) -> Result<impl Iterator<Item = Result<(usize, Text)>>> {
        Ok(self.all_records(Wanted::Keys)?.filter_map(|record| match record {
            Ok(Record { content: Content::Key(Entry { key, .. }), line }) => Some(Ok((line, key))),
            Ok(_) => None,
            Err(refusal) => Some(Err(refusal)),
        }))
    }
}

impl<'a> File<'a> {
    fn text(&self) -> Result<TextReader<'a>> {
        let assume = self.options.encoding.map_or(Assume::UnicodeByDefault, Assume::Encoding);
        TextReader::new(self.source.pass(), assume)
    }

    /// Some text from the first character that is not a space. Empty if there is none.
    fn head(&self) -> Result<String> {
        let mut text = self.text()?;
        loop {
            let chunk = text.peek()?;
            if chunk.is_empty() || !chunk.trim_start().is_empty() {
                return Ok(chunk.trim_start().to_owned());
            }
            let bytes = chunk.len();
            text.consume(bytes);
        }
    }
}

impl Found {
    fn key(line: usize, key: impl Into<Text>, value: Value) -> Self {
        Self::Record(Record { line, content: Content::Key(Entry::new(key.into(), value, None)) })
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    #[test]
    fn any_text_is_refused_or_gives_the_keys_that_were_counted() {
        let pieces = [
            "a",
            "b",
            "a,b\n",
            "1",
            "0",
            "234",
            ".",
            "-",
            "e",
            "ł",
            "\u{feff}",
            " ",
            "\"",
            "\"\"",
            ",",
            ";",
            "\t",
            "\n",
            "\r",
            "sep=",
            "{",
            "[",
            "\\",
            "{\"a\":1}",
            "]",
            "}",
            "NaN",
        ];
        let mut imported = 0;
        for extra in
            ["", "--columns a,b", "--skip 1", "--no-quotes --decimal comma", "--backslash-escapes"]
        {
            let words = ["import", "--key", "{a}"].into_iter().chain(extra.split_whitespace());
            let matches = Options::augment_args(clap::Command::new("")).get_matches_from(words);
            let options = Options::from_arg_matches(&matches).unwrap();
            for seed in 0..400 {
                let mut random = fastrand::Rng::with_seed(seed);
                let count = random.usize(..12);
                let mut text = ["", "a,b\n", "a;b\n1;", "{\"a\":2}"][seed as usize % 4].to_owned();
                text.extend((0..count).map(|_| random.choice(pieces).unwrap()));
                let source = Source::spool(text.as_bytes()).unwrap();
                if let Ok(import) = Import::examine(&source, Path::new("-"), &options) {
                    let records = import.records().unwrap().map(Result::unwrap).count();
                    assert_eq!(records as u64, import.counts.keys, "{text:?}");
                    imported += records;
                }
            }
        }
        assert!(imported > 100, "only {imported} rows got through");
    }
}
