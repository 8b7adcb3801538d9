//! The unit that has a checksum.
//!
//! ```text
//! 0      1      2           4            8            16            20           24
//! | 0xF9 | role | blank u16 | length u32 | synced u64 | payload CRC | header CRC | payload
//! ```
//!
//! The header has a checksum of its own, so a damaged length is never followed. That checksum also
//! covers the file's random salt and the frame's offset, so a header is valid only where it was
//! written: not inside a user's value, and not in a block left over from another file.

use super::field;

pub const HEADER_BYTES: usize = 24;
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;
/// The smallest piece that a disk writes whole.
pub const SECTOR_BYTES: usize = 512;

const START: u8 = 0xF9;
const CHECKED_BYTES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A part of a record that goes on in the next frame.
    Part = 1,
    /// A whole record, or its last part.
    End = 2,
    /// No payload. It ends a checkpoint. In a segment it follows each group of commits, so that the
    /// last of them too has a frame after it to show that it was written whole.
    Mark = 3,
}

/// Where a frame stands.
#[derive(Clone, Copy)]
pub struct Place {
    pub salt: u64,
    pub offset: u64,
}

#[derive(Clone, Copy)]
pub struct Header {
    pub role: Role,
    /// How many sectors lie within the payload and are all zeros. More of them mean a hole.
    pub blank_sectors: u16,
    pub payload_bytes: usize,
    /// How much of the file was known to be on disk when this was written.
    pub synced_bytes: u64,
    payload_checksum: u32,
}

pub fn encode(out: &mut Vec<u8>, place: Place, role: Role, synced_bytes: u64, payload: &[u8]) {
    assert!(payload.len() <= MAX_PAYLOAD_BYTES);
    let start = out.len();
    let blank_sectors = blank_sectors(place.offset + HEADER_BYTES as u64, payload) as u16;
    out.extend([START, role as u8]);
    out.extend(blank_sectors.to_le_bytes());
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(synced_bytes.to_le_bytes());
    out.extend(crc32fast::hash(payload).to_le_bytes());
    out.extend(header_checksum(place, &out[start..]).to_le_bytes());
    out.extend_from_slice(payload);
}

impl Header {
    /// The header at the start of `bytes`, if one was written there.
    pub fn decode(bytes: &[u8], place: Place) -> Option<Self> {
        let bytes = bytes.get(..HEADER_BYTES)?;
        let role = match bytes {
            [START, 1, ..] => Role::Part,
            [START, 2, ..] => Role::End,
            [START, 3, ..] => Role::Mark,
            _ => return None,
        };
        let header = Self {
            role,
            blank_sectors: u16::from_le_bytes(field(bytes, 2)),
            payload_bytes: u32::from_le_bytes(field(bytes, 4)) as usize,
            synced_bytes: u64::from_le_bytes(field(bytes, 8)),
            payload_checksum: u32::from_le_bytes(field(bytes, 16)),
        };
        let is_valid = header.payload_bytes <= MAX_PAYLOAD_BYTES
            && field(bytes, CHECKED_BYTES) == header_checksum(place, bytes).to_le_bytes();
        is_valid.then_some(header)
    }

    pub fn frame_bytes(&self) -> usize {
        HEADER_BYTES + self.payload_bytes
    }

    pub fn matches(&self, payload: &[u8]) -> bool {
        payload.len() == self.payload_bytes && crc32fast::hash(payload) == self.payload_checksum
    }
}

fn header_checksum(place: Place, header: &[u8]) -> u32 {
    let mut checked = [0; 16 + CHECKED_BYTES];
    checked[..8].copy_from_slice(&place.salt.to_le_bytes());
    checked[8..16].copy_from_slice(&place.offset.to_le_bytes());
    checked[16..].copy_from_slice(&header[..CHECKED_BYTES]);
    crc32fast::hash(&checked)
}

/// How many whole sectors of `bytes`, which stand at `offset` in their file, are all zeros.
pub fn blank_sectors(offset: u64, bytes: &[u8]) -> usize {
    let aligned = bytes.get(bytes_to_boundary(offset)..).unwrap_or_default();
    let (sectors, _) = aligned.as_chunks::<SECTOR_BYTES>();
    sectors.iter().filter(|sector| is_blank(*sector)).count()
}

/// How far it is from `offset` to the start of a sector.
pub fn bytes_to_boundary(offset: u64) -> usize {
    (offset.next_multiple_of(SECTOR_BYTES as u64) - offset) as usize
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}
