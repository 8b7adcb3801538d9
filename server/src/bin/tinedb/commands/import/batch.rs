//! What a file asks to be stored, and what was noticed on the way.

use tinedb_proto::{Text, Value, check_key, quote};

use super::flags::Duplicates;
use crate::commands::{Failure, Result};

/// How many duplicates a report names.
const EXAMPLES: usize = 5;

pub struct Entry {
    pub line: usize,
    pub key: Text,
    pub value: Value,
}

pub struct Module {
    pub line: usize,
    pub name: Text,
    pub source: Text,
}

#[derive(Default)]
pub struct Batch {
    pub entries: Vec<Entry>,
    pub modules: Vec<Module>,
    pub notes: Vec<String>,
    /// Rows left out because another has their key.
    pub duplicates: usize,
    /// Rows left out because they have no key.
    pub keyless: usize,
    skip_keyless: bool,
}

impl Batch {
    pub fn new(skip_keyless: bool) -> Self {
        Self { skip_keyless, ..Self::default() }
    }

    /// Adds a row. `key` is its key, or the field for want of which it has none.
    pub fn add(&mut self, line: usize, key: Result<String, &str>, value: Value) -> Result<()> {
        match key {
            Ok(key) => {
                check_key(&key).map_err(|error| Failure::on_line(line, error.message))?;
                self.entries.push(Entry { line, key: key.into(), value });
            }
            Err(field) if self.skip_keyless => {
                if self.keyless == 0 {
                    let field = quote(field);
                    self.note(line, format!("left out for want of {field}, as are any like it"));
                }
                self.keyless += 1;
            }
            Err(field) => {
                let field = quote(field);
                let cause = format!("the key needs {field}, which is missing, empty or null");
                let way_out = "mend the row, or leave such rows out with --skip-keyless";
                return Err(Failure::on_line(line, format!("{cause}; {way_out}")));
            }
        }
        Ok(())
    }

    pub fn note(&mut self, line: usize, note: impl AsRef<str>) {
        self.notes.push(format!("line {line}: {}", note.as_ref()));
    }

    /// Leaves one entry for each key, in the order of the keys, and reports the others.
    pub fn settle_duplicates(&mut self, keep: Duplicates) -> Result<()> {
        self.entries.sort_by(|left, right| left.key.cmp(&right.key));
        let mut repeats: Vec<_> =
            self.entries.windows(2).filter(|pair| pair[0].key == pair[1].key).collect();
        if repeats.is_empty() {
            return Ok(());
        }
        repeats.sort_by_key(|pair| pair[1].line);
        self.duplicates = repeats.len();

        let mut report = match self.duplicates {
            1 => "1 row has a duplicate key".to_owned(),
            rows => format!("{rows} rows have a duplicate key"),
        };
        for pair in repeats.iter().take(EXAMPLES) {
            let (key, earlier, later) = (quote(&pair[0].key), pair[0].line, pair[1].line);
            report += &format!("\n  line {later}: {key} is also the key of line {earlier}");
        }
        if self.duplicates > EXAMPLES {
            report += &format!("\n  and {} more", self.duplicates - EXAMPLES);
        }
        let outcome = match keep {
            Duplicates::First => "only the first row of each key is stored",
            Duplicates::Last => "only the last row of each key is stored",
            Duplicates::Error => "nothing is stored",
        };
        report += &format!(
            "\n  {outcome}; add a column to --key to keep them all, or choose with --duplicates"
        );
        if keep == Duplicates::Error {
            return Err(Failure::new(report));
        }
        self.notes.push(report);
        self.entries.dedup_by(|later, earlier| {
            let same = later.key == earlier.key;
            if same && keep == Duplicates::Last {
                std::mem::swap(later, earlier);
            }
            same
        });
        Ok(())
    }
}
