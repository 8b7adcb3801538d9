//! A place in a history, and its text.

use tinedb_proto::{Error, Result, Text, quote};

#[derive(Clone, Copy)]
pub(super) struct Cursor {
    /// A version means another commit in each history, as on a server restored from a backup.
    pub(super) history: u64,
    pub(super) version: u64,
}

impl Cursor {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let parts = text.split_once('-').and_then(|(history, version)| {
            let history = u64::from_str_radix(history, 16).ok()?;
            Some(Self { history, version: version.parse().ok()? })
        });
        parts.ok_or_else(|| {
            let text = quote(text);
            Error::bad_request(format!("{text} is no cursor; give the `id` of an earlier event"))
        })
    }

    pub(super) fn text(self) -> Text {
        format!("{:016x}-{}", self.history, self.version).into()
    }
}
