//! Watches and live procedures: what a client asks to follow, and the events that it gets.

use serde::{Serialize, Serializer};

use crate::{Error, Item, Result, Stats, Text, Value, check_key};

/// The keys whose commits a client wants, and from when. Each bound that is set narrows the range.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Watch {
    /// Only this key. It excludes the three bounds.
    pub key: Option<Text>,
    /// Only keys that begin with this.
    pub prefix: Option<Text>,
    /// Only keys from this one on.
    pub start: Option<Text>,
    /// Only keys below this one.
    pub end: Option<Text>,
    /// Begin with what the range holds. A watch that resumes has had that, and gets it no more.
    pub initial: bool,
    /// Resume just after the event that had this cursor.
    pub after: Option<Text>,
}

impl Watch {
    /// Every key, from now on.
    pub fn all() -> Self {
        Self::default()
    }

    /// One key.
    pub fn key(key: impl Into<Text>) -> Self {
        Self { key: Some(key.into()), ..Self::default() }
    }

    /// The keys that begin with `prefix`.
    pub fn prefix(prefix: impl Into<Text>) -> Self {
        Self { prefix: Some(prefix.into()), ..Self::default() }
    }

    /// Sets the lower bound, which is included.
    #[must_use]
    pub fn start(self, start: impl Into<Text>) -> Self {
        Self { start: Some(start.into()), ..self }
    }

    /// Sets the upper bound, which is excluded.
    #[must_use]
    pub fn end(self, end: impl Into<Text>) -> Self {
        Self { end: Some(end.into()), ..self }
    }

    /// Sets whether to begin with what the range holds.
    #[must_use]
    pub fn initial(self, initial: bool) -> Self {
        Self { initial, ..self }
    }

    /// Resumes just after the event that had `cursor`.
    #[must_use]
    pub fn after(self, cursor: impl Into<Text>) -> Self {
        Self { after: Some(cursor.into()), ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        let Some(key) = &self.key else { return Ok(()) };
        if self.prefix.is_some() || self.start.is_some() || self.end.is_some() {
            return Err(Error::bad_request(
                "a watch takes either `key`, or a range of `prefix`, `start` and `end`; not both",
            ));
        }
        check_key(key)
    }
}

/// One event of a watch or of a live procedure.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Some of what the range holds at `Ready`, in key order.
    Items(Vec<Item>),
    /// Every later commit follows.
    Ready(Position),
    /// What a commit did to the range, or a part of that.
    Commit(Changes),
    /// No other commit up to here has touched the range.
    Progress(Position),
    /// A live procedure's newest result.
    Result(LiveResult),
    /// A live procedure has failed. It runs again when something that it read changes.
    Failure(Error),
}

impl Event {
    /// Its name as a Server-Sent Event.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Items(_) => "items",
            Self::Ready(_) => "ready",
            Self::Commit(_) => "commit",
            Self::Progress(_) => "progress",
            Self::Result(_) => "result",
            Self::Failure(_) => "error",
        }
    }

    /// The cursor with which a watch resumes just after this event, if one can.
    pub fn cursor(&self) -> Option<&Text> {
        match self {
            Self::Ready(at) | Self::Progress(at) => Some(&at.cursor),
            Self::Commit(changes) => changes.cursor.as_ref(),
            Self::Items(_) | Self::Result(_) | Self::Failure(_) => None,
        }
    }
}

/// How far a watch has come.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// The version of the store.
    pub version: u64,
    /// For [`Watch::after`]. Its text means nothing to a client.
    pub cursor: Text,
}

impl Position {
    /// The position at `version`.
    pub fn new(version: u64, cursor: Text) -> Self {
        Self { version, cursor }
    }
}

/// What one commit did to a watch's keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Changes {
    /// The version that the commit created.
    pub version: u64,
    /// In key order.
    pub changes: Vec<Change>,
    /// For [`Watch::after`]. With `None`, the next event has more changes of the same commit.
    #[serde(rename = "more", skip_serializing_if = "Option::is_some", serialize_with = "yes")]
    pub cursor: Option<Text>,
}

fn yes<S: Serializer>(_: &Option<Text>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bool(true)
}

impl Changes {
    /// The changes of the commit `version`.
    pub fn new(version: u64, changes: Vec<Change>, cursor: Option<Text>) -> Self {
        Self { version, changes, cursor }
    }
}

/// What a commit did to one key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// The key.
    pub key: Text,
    /// Its new value, or `None` if it was deleted.
    pub value: Option<Value>,
    /// Whether it was its deadline that deleted the key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub expired: bool,
}

impl Change {
    /// A change of `key`.
    pub fn new(key: Text, value: Option<Value>, expired: bool) -> Self {
        Self { key, value, expired }
    }
}

/// What a live procedure gives at one version of the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LiveResult {
    /// The version that it read.
    pub version: u64,
    /// What it returned.
    pub result: Value,
    /// What this run took.
    pub stats: Stats,
}

impl LiveResult {
    /// The result at `version`.
    pub fn new(version: u64, result: Value, stats: Stats) -> Self {
        Self { version, result, stats }
    }
}
