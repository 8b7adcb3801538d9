//! What a server tells the author of a procedure, beside a reply or an error.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Error, Reply, Text};

/// Help for people. It never changes what a request did, and most replies have none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notes {
    /// Likely mistakes in a module that was stored all the same.
    pub warnings: Vec<Text>,
    /// The lines that procedures printed.
    pub output: Vec<Text>,
    /// The calls that led to an error, innermost first, each as `module:line in function`.
    pub traceback: Vec<Text>,
}

impl Notes {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// A reply that has [`Notes`].
#[derive(Clone, Debug, PartialEq)]
pub struct Noted {
    pub(crate) reply: Reply,
    pub(crate) notes: Notes,
}

impl Reply {
    /// This reply with these notes in place of any that it had.
    #[must_use]
    pub fn with_notes(self, notes: Notes) -> Self {
        let (reply, _) = self.into_parts();
        if notes.is_empty() { reply } else { Self::Noted(Box::new(Noted { reply, notes })) }
    }

    /// The reply itself, which is never [`Reply::Noted`].
    pub fn plain(&self) -> &Self {
        if let Self::Noted(noted) = self { &noted.reply } else { self }
    }

    /// The [plain](Self::plain) reply, and its notes.
    #[inline]
    pub fn into_parts(self) -> (Self, Notes) {
        match self {
            Self::Noted(noted) => (noted.reply, noted.notes),
            reply => (reply, Notes::default()),
        }
    }
}

/// The notes of an [`Error`], which do not count when errors are compared. In JSON they are the
/// traceback alone, since the output stands beside the error.
#[derive(Clone, Debug, Default)]
pub(crate) struct ErrorNotes(pub(crate) Option<Box<Notes>>);

impl ErrorNotes {
    pub(crate) fn has_no_traceback(&self) -> bool {
        self.0.as_ref().is_none_or(|notes| notes.traceback.is_empty())
    }
}

impl PartialEq for ErrorNotes {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for ErrorNotes {}

impl Serialize for ErrorNotes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_ref().map_or(&[][..], |notes| &notes.traceback).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for ErrorNotes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let traceback = Vec::deserialize(deserializer)?;
        Ok(Self(Some(Box::new(Notes { traceback, ..Notes::default() }))))
    }
}

impl Error {
    /// The calls that led to an error in a procedure, innermost first and across forks.
    pub fn traceback(&self) -> &[Text] {
        self.notes.0.as_ref().map_or(&[], |notes| &notes.traceback)
    }

    /// The lines that procedures printed before the request failed.
    pub fn output(&self) -> &[Text] {
        self.notes.0.as_ref().map_or(&[], |notes| &notes.output)
    }

    /// Sets the [`traceback`](Self::traceback).
    #[must_use]
    pub fn with_traceback(mut self, traceback: Vec<Text>) -> Self {
        self.notes.0.get_or_insert_default().traceback = traceback;
        self
    }

    /// Sets the [`output`](Self::output).
    #[must_use]
    pub fn with_output(mut self, output: Vec<Text>) -> Self {
        self.notes.0.get_or_insert_default().output = output;
        self
    }
}
