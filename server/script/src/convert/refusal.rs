//! Why a Luau value is no JSON value, and where in it.

use std::fmt::Write;

use tinedb_proto::Limit;

use crate::run::{Raise, Run, fault};

/// How much of a long path, and of a long name in it, a message shows.
const MOST_STEPS: usize = 12;
const MOST_NAME_CHARS: usize = 40;

const STRING_KEYS: &str = "use string keys, as in `t[tostring(id)]`";

pub(super) enum Problem {
    Gap {
        next_key: f64,
    },
    MixedKeys,
    /// Describes the key.
    NumberKey(String),
    /// Describes the key.
    BadKey(String),
    Cycle,
    NotFinite(f64),
    NotUtf8,
    /// Names the type.
    BadType(String),
    Future,
    Exceeds(Limit),
    Stop,
}

pub(super) struct Refusal {
    problem: Problem,
    /// From the innermost step outwards.
    path: Vec<String>,
}

impl From<Problem> for Box<Refusal> {
    #[cold]
    fn from(problem: Problem) -> Self {
        Box::new(Refusal { problem, path: Vec::new() })
    }
}

impl Refusal {
    #[cold]
    pub(super) fn in_item(mut self: Box<Self>, position: usize) -> Box<Self> {
        self.path.push(format!("[{position}]"));
        self
    }

    #[cold]
    pub(super) fn in_member(mut self: Box<Self>, name: &str) -> Box<Self> {
        let name: String = name.chars().take(MOST_NAME_CHARS).collect();
        let is_identifier = name.starts_with(|first: char| !first.is_ascii_digit())
            && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
        self.path.push(if is_identifier { format!(".{name}") } else { format!("[{name:?}]") });
        self
    }

    pub(super) fn into_raise(self, run: &Run, root: &str) -> Raise {
        let mut path = root.to_owned();
        path.extend(self.path.iter().rev().take(MOST_STEPS).map(String::as_str));
        if self.path.len() > MOST_STEPS {
            let _ = write!(path, "… ({} levels)", self.path.len());
        }
        let message = match self.problem {
            Problem::Gap { next_key } => format!(
                "{path} is nil, a gap in the array; put json.null there, as in `x or json.null`, or if \
                 keys such as {next_key} are ids, {STRING_KEYS}"
            ),
            Problem::MixedKeys => {
                format!(
                    "{path} has mixed keys, both array items and named members; use two tables, or {STRING_KEYS}"
                )
            }
            Problem::NumberKey(key) => format!(
                "{path} has {key} as a key, and only an array has numbers for keys: 1, 2, 3…; {STRING_KEYS}"
            ),
            Problem::BadKey(key) => format!(
                "{path} has {key} as a key; keys are UTF-8 strings, or 1, 2, 3… in an array"
            ),
            Problem::Cycle => format!(
                "{path} is a table that contains itself, and JSON has no cycles; leave that link out"
            ),
            Problem::NotFinite(number) => {
                format!("{path} is {number}, and JSON has only finite numbers")
            }
            Problem::NotUtf8 => {
                format!("{path} is a string that is not UTF-8; encode binary data as text")
            }
            Problem::BadType(name) => format!("{path} is a {name}, which is no JSON value"),
            Problem::Future => format!(
                "{path} is a future, which cannot leave its transaction; join it, or use txn.detach"
            ),
            Problem::Exceeds(limit) => {
                let mut error = run.config().limits.exceeded(limit);
                error.message = format!("at {path}, {}", error.message);
                return error.into();
            }
            Problem::Stop => return Raise::Stop,
        };
        fault(message)
    }
}
