//! The files that a command is given.

use std::path::Path;

use super::{Failure, Result};
use crate::formats::source::Source;
use crate::formats::text::{Assume, TextReader};

/// Puts the name of `path` before a failure to read it.
pub fn in_file<E: Into<Failure>>(path: &Path) -> impl Fn(E) -> Failure {
    move |error| match path == "-" {
        true => error.into().at("standard input"),
        false => error.into().at(path.display()),
    }
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Source> {
    Source::open(path).map_err(|error| in_file(path)(crate::formats::Refusal::from(error)))
}

/// The whole text of a file, or of standard input for `-`.
pub fn read(path: &Path) -> Result<String> {
    let source = open(path)?;
    let text = TextReader::new(source.pass(), Assume::Unicode).and_then(TextReader::read_to_end);
    text.map_err(in_file(path))
}
