//! The names of the files. Any other name in the folder is left alone.

use std::fmt;

const DIGITS: usize = 20;
const TEMPORARY: &str = ".tmp";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Checkpoint,
    Segment,
}

impl Kind {
    fn extension(self) -> &'static str {
        match self {
            Self::Checkpoint => "checkpoint",
            Self::Segment => "log",
        }
    }
}

/// Names sort in the order in which recovery reads the files.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// The version that a checkpoint holds, or that a segment's commits follow.
    pub version: u64,
    pub kind: Kind,
}

impl Name {
    pub fn parse(name: &str) -> Option<Self> {
        let (digits, extension) = name.split_once('.')?;
        let mut kinds = [Kind::Checkpoint, Kind::Segment].into_iter();
        let kind = kinds.find(|kind| kind.extension() == extension)?;
        Some(Self { version: digits.parse().ok()?, kind }).filter(|it| it.to_string() == name)
    }

    /// The name under which the file is prepared.
    pub fn temporary(self) -> String {
        format!("{self}{TEMPORARY}")
    }

    pub fn is_temporary(name: &str) -> bool {
        name.strip_suffix(TEMPORARY).and_then(Self::parse).is_some()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:0DIGITS$}.{}", self.version, self.kind.extension())
    }
}
