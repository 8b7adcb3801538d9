//! What a server tells the author of a procedure, beside a reply or an error.

use crate::{Reply, Text};

/// Help for people. It never changes what a request did, and most replies have none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notes {
    /// Likely mistakes in a module that was stored all the same.
    pub warnings: Vec<Text>,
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
