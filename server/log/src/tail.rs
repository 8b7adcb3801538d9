//! Tells a write that a crash tore from damage to one that was whole.
//!
//! A crash can harm only what was not yet synced, and only in two ways. It cuts the file short,
//! perhaps leaving zeros or old blocks at the end. And since a disk may write sectors in any order,
//! it leaves holes of zeros before sectors that did arrive. So for the first bad frame:
//!
//! | After it | It is |
//! |---|---|
//! | no valid header | torn |
//! | a header that was written once the bad frame had been synced | damaged |
//! | only other headers | torn if it has a hole, else damaged |

use crate::error::Result;
use crate::format::frame::{HEADER_BYTES, SECTOR_BYTES};
use crate::format::frame::{blank_sectors, bytes_to_boundary, is_blank};
use crate::reader::Reader;

/// Whether a crash explains the bad frame at `bad`.
pub fn is_torn(reader: &mut Reader, bad: u64) -> Result<bool> {
    let (mut offset, mut is_followed) = (bad, false);
    while offset < reader.size {
        let Some(header) = reader.header(offset)? else {
            offset += 1;
            continue;
        };
        if header.synced_bytes > bad {
            return Ok(false);
        }
        is_followed |= offset > bad;
        offset += header.frame_bytes() as u64;
    }
    Ok(!is_followed || has_hole(reader, bad)?)
}

/// A hole runs to the end of a sector, from the sector's start or from where a write began.
fn has_hole(reader: &mut Reader, frame: u64) -> Result<bool> {
    let header = reader.header(frame)?;
    let frame_bytes = header.map_or(HEADER_BYTES, |header| header.frame_bytes());
    let blank_as_written = header.map_or(0, |header| header.blank_sectors.into());
    let padding_bytes = bytes_to_boundary(frame + frame_bytes as u64);
    let bytes = reader.bytes(frame, frame_bytes + padding_bytes)?;
    let first_sector_bytes = SECTOR_BYTES - (frame % SECTOR_BYTES as u64) as usize;
    Ok(bytes.get(..first_sector_bytes).is_some_and(is_blank)
        || blank_sectors(frame, bytes) > blank_as_written)
}
