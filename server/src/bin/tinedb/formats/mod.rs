//! The files that the commands read: backups, and whatever `import` is given.
//!
//! Nothing here knows of a server or of the rest of the binary, so the fuzz targets include this
//! folder as it is.

pub mod backup;
pub mod import;
pub mod source;
pub mod text;

use std::fmt::Display;
use std::io;

use tinedb_proto::{Entry, Text};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

/// Why a file cannot be used: the line, the cause and the way out.
#[derive(Debug)]
pub struct Refusal(pub String);

impl Refusal {
    fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    fn on_line(line: usize, message: impl Display) -> Self {
        Self(format!("line {line}: {message}"))
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self(format!("cannot be read: {error}"))
    }
}

/// One thing that a file asks to be stored.
#[derive(Debug, PartialEq)]
pub struct Record {
    pub line: usize,
    pub content: Content,
}

#[derive(Debug, PartialEq)]
pub enum Content {
    Key(Entry),
    Module { name: Text, source: Text },
}

/// One pass over a file's records. Its reader stops at the first refusal.
pub type Records<'a> = Box<dyn Iterator<Item = Result<Record>> + 'a>;

/// `word` as it has to be typed in a shell.
pub fn typed(word: &str) -> String {
    let is_plain = |letter: char| letter.is_alphanumeric() || "_./".contains(letter);
    match !word.is_empty() && word.chars().all(is_plain) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}
