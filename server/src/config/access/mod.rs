//! Who is asking, and what they may do.

mod tokens;

use tinedb_proto::class::{Class, Effect};
use tinedb_proto::{Action, Request, Result};

pub use tokens::Tokens;

/// The sender of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    /// Has a full token, or needs none.
    Writer,
    /// Has the read-only token with this number.
    Reader(u64),
}

impl Caller {
    pub(crate) fn may_write(self) -> bool {
        self == Self::Writer
    }

    pub(crate) fn check_may_write(self) -> Result<()> {
        if self.may_write() { Ok(()) } else { Err(tinedb_script::write_forbidden()) }
    }

    /// Whether this caller may continue or end a transaction that `owner` began.
    pub(crate) fn may_act_for(self, owner: Self) -> bool {
        self.may_write() || self == owner
    }

    /// Refuses a reader's request, or makes it one in which the engine allows no write.
    #[inline]
    pub(crate) fn confine(self, request: &mut Request) -> Result<()> {
        if self.may_write() {
            return Ok(());
        }
        // A record is a write too, and a reader can send anything again without one.
        request.idempotency_key = None;
        match &mut request.action {
            Action::Txn { options, .. } | Action::Begin(options) => options.read_only = true,
            Action::BeginBulk { read_only } => *read_only = true,
            action => match Class::of(action) {
                Class { effect: Effect::Reads, .. } => {}
                // Its transaction was made read-only when it began.
                Class { effect: Effect::AsItsTransaction, open_id: Some(_), .. } => {}
                _ => return self.check_may_write(),
            },
        }
        Ok(())
    }
}
