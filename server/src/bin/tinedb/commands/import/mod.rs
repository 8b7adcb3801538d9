//! `tinedb import`.
//!
//! The whole file is read and checked before the server hears of it: `table` or `records` turns
//! its text into a `Batch`, and `upload` stores that in one transaction. Where a file can be read
//! in two ways, the import stops and names the flag that settles it. Only an export, which
//! may be as large as the store, is streamed instead, by `restore`.

mod batch;
mod columns;
mod flags;
mod layout;
mod names;
mod numbers;
mod quoting;
mod records;
mod restore;
mod table;
mod template;
mod upload;

use serde::Serialize;

use super::input::{self, Assume};
use super::output::{print, tell};
use super::{Failure, Result};
use batch::Batch;
pub use flags::Flags;
use flags::Format;

#[derive(Default, Serialize)]
struct Summary {
    duplicates: usize,
    keyless: usize,
    keys: usize,
    modules: usize,
    version: u64,
}

pub async fn run(flags: Flags) -> Result<()> {
    let in_file = |failure: Failure| failure.at(input::name(&flags.file));
    if let Some(export) = restore::open(&flags) {
        let client = flags.remote.connect().await?;
        if let Some(summary) = restore::stream(&client, export).await.map_err(in_file)? {
            return print(&summary);
        }
    }

    let assume = flags.encoding.map_or(Assume::UnicodeByDefault, Assume::Encoding);
    let batch = parse(&input::read(&flags.file, assume)?, &flags).map_err(in_file)?;
    batch.notes.iter().for_each(|note| tell("note", note));

    let client = flags.remote.connect().await?;
    let commit = upload::store(&client, &batch).await.map_err(in_file)?;
    print(&Summary {
        duplicates: batch.duplicates,
        keyless: batch.keyless,
        keys: batch.entries.len(),
        modules: batch.modules.len(),
        version: commit.version,
    })
}

fn parse(text: &str, flags: &Flags) -> Result<Batch> {
    // Tools from DOS end a file with Ctrl-Z.
    let text = text.strip_suffix('\x1a').unwrap_or(text);
    if flags.key.is_some() && text.trim().is_empty() {
        return Err(Failure::new("there is nothing in it"));
    }
    let mut batch = Batch::new(flags.skip_keyless);
    match (flags.format(text), &flags.key) {
        (Format::Csv, Some(template)) => table::read(text, template, &flags.table, &mut batch)?,
        (Format::Csv, None) => {
            return Err(Failure::new(
                "this is no export, so say how a row's key is made, as in --key 'user:{id}'",
            ));
        }
        (Format::Json, template) => {
            if let Some(flag) = flags.table.first_given() {
                return Err(Failure::new(format!("this is JSON, and {flag} is for CSV and TSV")));
            }
            records::read(text, 1, template.as_ref(), &mut batch)?;
        }
    }
    batch.settle_duplicates(flags.duplicates)?;
    Ok(batch)
}

#[cfg(test)]
mod tests {
    use clap::{Args, FromArgMatches};

    use super::*;

    #[test]
    fn any_text_is_read_or_refused_with_a_message() {
        let pieces = [
            "a", "b", "a,b\n", "1", "0", "234", ".", "-", "e", "ł", "\u{feff}", " ", "\"", "\"\"",
            ",", ";", "\t", "\n", "\r", "sep=", "{", "[",
        ];
        let mut imported = 0;
        for extra in ["", "--columns a,b", "--skip 1", "--no-quotes --decimal comma"] {
            let words = ["import", "-", "--key", "{a}"].into_iter().chain(extra.split_whitespace());
            let matches = Flags::augment_args(clap::Command::new("import")).get_matches_from(words);
            let flags = Flags::from_arg_matches(&matches).unwrap();
            for seed in 0..300 {
                let mut random = fastrand::Rng::with_seed(seed);
                let count = random.usize(..12);
                let rest: String = (0..count).map(|_| random.choice(pieces).unwrap()).collect();
                match parse(
                    &(["", "a,b\n", "a;b\n1;"][seed as usize % 3].to_owned() + &rest),
                    &flags,
                ) {
                    Ok(batch) => imported += batch.entries.len(),
                    Err(failure) => assert!(matches!(failure, Failure::Message(_)), "seed {seed}"),
                }
            }
        }
        assert!(imported > 100, "only {imported} rows got through");
    }
}
