//! The bytes on disk. A file is a header and then frames, frames carry records, and a record is a
//! version and its writes. `tinedb_packed::encoding` has the values, to which format 2 adds deadlines.
//!
//! Every folder that a release has written must keep opening. So nothing here may change its
//! meaning: a change takes a new [`FORMAT`], and keeps the code that reads the old one.

pub mod frame;
pub mod header;
pub mod name;
pub mod record;

/// The version of the format that this release writes, and the newest that it reads.
pub const FORMAT: u32 = 2;

/// The `N` bytes at `offset`, which the caller knows to be there.
fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    *bytes[offset..].first_chunk().expect("the field lies within its header")
}
