//! What a transaction does to keys: the users' keys, and the server's own records.

pub(crate) mod compaction;
pub(crate) mod derived;
pub(crate) mod detached;
pub(crate) mod etag;
pub(crate) mod expiry;
pub(crate) mod idempotency;
pub(crate) mod modules;
pub(crate) mod operations;
pub(crate) mod system;
