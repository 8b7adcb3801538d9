//! The start of a file. The first two fields stand where they are in every format.
//!
//! ```text
//! 0       8            12            20         28                32
//! | magic | format u32 | version u64 | salt u64 | CRC of the rest |
//! ```

use super::name::{Kind, Name};
use super::{FORMAT, field};

pub const BYTES: usize = 32;
const CHECKED_BYTES: usize = 28;

pub enum Refusal {
    Newer(u32),
    Damaged(&'static str),
}

fn magic(kind: Kind) -> [u8; 8] {
    match kind {
        Kind::Checkpoint => *b"tinedb-c",
        Kind::Segment => *b"tinedb-l",
    }
}

pub fn encode(name: Name, salt: u64) -> Vec<u8> {
    let mut bytes = magic(name.kind).to_vec();
    bytes.extend(FORMAT.to_le_bytes());
    bytes.extend(name.version.to_le_bytes());
    bytes.extend(salt.to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Gives the format and the salt of the file `name`, whose first [`BYTES`] or fewer are `bytes`.
pub fn decode(bytes: &[u8], name: Name) -> Result<(u32, u64), Refusal> {
    if bytes.len() < 12 || field(bytes, 0) != magic(name.kind) {
        return Err(Refusal::Damaged("it does not begin as a tinedb file of this name does"));
    }
    let format = u32::from_le_bytes(field(bytes, 8));
    if format > FORMAT {
        return Err(Refusal::Newer(format));
    }
    if bytes.len() < BYTES
        || field(bytes, CHECKED_BYTES) != crc32fast::hash(&bytes[..CHECKED_BYTES]).to_le_bytes()
    {
        return Err(Refusal::Damaged("its header does not match its checksum"));
    }
    if u64::from_le_bytes(field(bytes, 12)) != name.version {
        return Err(Refusal::Damaged("it was written under another name"));
    }
    Ok((format, u64::from_le_bytes(field(bytes, 20))))
}
