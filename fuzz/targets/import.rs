//! A file that passes the import's checks can be read again, and gives each key it counted once.
//!
//! The input's first byte chooses the flags, and the rest is the file.

#![no_main]

#[allow(dead_code, reason = "only the import is used")]
#[path = "../../server/src/bin/tinedb/formats/mod.rs"]
mod formats;

use std::collections::HashSet;
use std::path::Path;
use std::sync::LazyLock;

use clap::{Args, FromArgMatches};
use formats::Content;
use formats::import::{Import, Options};
use formats::source::Source;
use libfuzzer_sys::fuzz_target;
use tinedb_proto::check_key;

const FLAGS: [&str; 16] = [
    "--key {a}",
    "--key {a} --columns a,b",
    "--key {a} --skip 1 --skip-last 1",
    "--key {a} --no-quotes --decimal comma",
    "--key {a} --backslash-escapes --null \\N",
    "--key {a} --backslash-escapes --delimiter \\",
    "--key {a}{b:03} --skip-keyless --duplicates first",
    "--key {a} --integer a --boolean b",
    "--key {a} --text a --decimal point",
    "--key {a} --encoding shift_jis",
    "--key {a.b.0} --null NaN",
    "--key {a} --records b",
    "--key {a} --records b.c",
    "--key {a} --format json",
    "--records b",
    "",
];

static OPTIONS: LazyLock<[Options; 16]> = LazyLock::new(|| {
    FLAGS.map(|flags| {
        let command = Options::augment_args(clap::Command::new("import").no_binary_name(true));
        Options::from_arg_matches(&command.get_matches_from(flags.split_whitespace())).unwrap()
    })
});

fuzz_target!(|input: &[u8]| {
    let Some((&choice, file)) = input.split_first() else { return };
    let options = &OPTIONS[usize::from(choice) % FLAGS.len()];
    let source = Source::spool(file).unwrap();
    let Ok(import) = Import::examine(&source, Path::new("-"), options) else { return };

    let mut keys = HashSet::new();
    for record in import.records().unwrap() {
        if let Content::Key(tinedb_proto::Entry { key, value, .. }) = record.unwrap().content {
            assert!(check_key(&key).is_ok() && !value.is_null() && keys.insert(key));
        }
    }
    assert_eq!(keys.len() as u64, import.counts.keys);
    assert!(import.counts.keys > 0 || import.counts.keyless == 0);
});
