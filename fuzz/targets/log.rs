//! Recovery either refuses a folder and leaves it alone, or opens it in a state that lasts.
//!
//! No fuzzer guesses a checksum, so the input is cut into payloads that get valid frames. Some of
//! its bytes then damage the file.

#![no_main]

#[path = "log/folder.rs"]
mod folder;
#[allow(dead_code, reason = "only the encoders are used")]
#[path = "../../server/log/src/format/mod.rs"]
mod format;

use std::sync::Arc;

use folder::MemoryFolder;
use format::frame::{self, Place, Role};
use format::header;
use format::name::{Kind, Name};
use libfuzzer_sys::fuzz_target;
use tinedb_log::{Log, Options};
use tinedb_proto::Value;

const SALT: u64 = 7;

type Writes = Vec<(Vec<u8>, Option<Value>)>;

/// Each piece of `input` is a kind, a length and so many bytes.
fn file(name: Name, mut input: &[u8]) -> Vec<u8> {
    let mut file = header::encode(name, SALT);
    while let [kind, length, rest @ ..] = input {
        let payload;
        (payload, input) = rest.split_at(rest.len().min(usize::from(*length)));
        let (offset, back) = (file.len(), file.len().saturating_sub(4 * usize::from(*length)));
        let synced_bytes = if kind & 8 == 0 { offset as u64 } else { 0 };
        let place = Place { salt: SALT, offset: offset as u64 };
        match kind % 8 {
            0 | 1 => frame::encode(&mut file, place, Role::End, synced_bytes, payload),
            2 => frame::encode(&mut file, place, Role::Part, synced_bytes, payload),
            3 => frame::encode(&mut file, place, Role::Mark, synced_bytes, &[]),
            4 => file.extend(payload),
            5 => file.truncate(back),
            6 => file[back..].fill(0),
            _ => file[back..].iter_mut().zip(payload).for_each(|(byte, mask)| *byte ^= mask),
        }
    }
    file
}

fn open(folder: &MemoryFolder) -> tinedb_log::Result<(Log, Writes)> {
    let mut writes = Vec::new();
    let apply = |key: &[u8], value| writes.push((key.to_vec(), value));
    Ok((Log::open(Arc::new(folder.clone()), Options::default(), apply)?, writes))
}

fuzz_target!(|input: &[u8]| {
    let Some((&checkpoint_bytes, input)) = input.split_first() else { return };
    let (checkpoint, segment) = input.split_at(input.len().min(checkpoint_bytes.into()));
    let version = u64::from(!checkpoint.is_empty());
    let folder = MemoryFolder::default();
    for (kind, input) in [(Kind::Checkpoint, checkpoint), (Kind::Segment, segment)] {
        if kind == Kind::Segment || version > 0 {
            let name = Name { version, kind };
            folder.insert(&name.to_string(), file(name, input));
        }
    }

    fastrand::seed(SALT);
    let before = folder.contents();
    let Ok((mut log, mut writes)) = open(&folder) else {
        return assert_eq!(folder.contents(), before);
    };
    let Some(next) = log.version().checked_add(1) else { return };
    log.append([(next, [(&b"last"[..], Some(&Value::Int(1)))])]).unwrap();
    drop(log);
    writes.push((b"last".to_vec(), Some(Value::Int(1))));
    let (log, read_again) = open(&folder).unwrap();
    assert_eq!((log.version(), read_again), (next, writes));
});
