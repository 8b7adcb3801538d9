//! One commit, or a run of a checkpoint's keys: a version, then each key with its value.

use tinedb_packed::Packed;
use tinedb_packed::encoding::{ABSENT, Decoder, encode_bytes, encode_number};

pub fn encode_start(out: &mut Vec<u8>, version: u64) {
    encode_number(out, version);
}

/// False if the value is too deep to be read back.
pub fn encode_write(out: &mut Vec<u8>, key: &[u8], value: Option<&Packed>) -> bool {
    encode_bytes(out, key);
    let Some(value) = value else {
        out.push(ABSENT);
        return true;
    };
    value.encode(out)
}

/// Passes each write to `apply` and gives the version, or `None` if the record is malformed.
pub fn decode(record: &[u8], apply: &mut dyn FnMut(&[u8], Option<Packed>)) -> Option<u64> {
    let mut decoder = Decoder(record);
    let version = decoder.number()?;
    while !decoder.0.is_empty() {
        apply(decoder.bytes()?, decoder.value_or_absent()?);
    }
    Some(version)
}
