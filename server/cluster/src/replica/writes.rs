//! Writes as a stream of bytes, which can be cut into pieces anywhere.
//!
//! ```text
//! item:    | length u32 | kind u8 | … |
//! put:     | key length u32 | key | value |       delete: | key |       commit: | version u64 |
//! ```
//!
//! A commit's item follows its writes. A snapshot has only puts.

use std::io;

use tinedb_stm::Key;

const PUT: u8 = 1;
const DELETE: u8 = 2;
const COMMIT: u8 = 3;
const LENGTH_BYTES: usize = 4;

/// The stored encoding of the store's values.
pub struct Codec<V> {
    /// Appends a value.
    pub encode: fn(&V, &mut Vec<u8>),
    /// Reads a value that is all of the bytes.
    pub decode: fn(&[u8]) -> Option<V>,
}

impl<V> Clone for Codec<V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Codec<V> {}

pub(crate) enum Item<V> {
    Write(Key, Option<V>),
    Commit(u64),
}

fn add_item(out: &mut Vec<u8>, kind: u8, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend_from_slice(&[0, 0, 0, 0, kind]);
    body(out);
    let length = u32::try_from(out.len() - start - LENGTH_BYTES).expect("no value has 4 GiB");
    out[start..][..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
}

pub(crate) fn add_commit(out: &mut Vec<u8>, version: u64) {
    add_item(out, COMMIT, |out| out.extend_from_slice(&version.to_le_bytes()));
}

fn split_counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_le_bytes(*length) as usize)
}

impl<V> Codec<V> {
    pub(crate) fn add_write(&self, out: &mut Vec<u8>, key: &[u8], value: Option<&V>) {
        let Some(value) = value else {
            return add_item(out, DELETE, |out| out.extend_from_slice(key));
        };
        add_item(out, PUT, |out| {
            out.extend_from_slice(&(key.len() as u32).to_le_bytes());
            out.extend_from_slice(key);
            (self.encode)(value, out);
        });
    }

    /// Takes the whole items from the front of `stream`, and leaves the start of the next there.
    pub(crate) fn take_items(&self, stream: &mut Vec<u8>) -> io::Result<Vec<Item<V>>> {
        let (mut rest, mut items) = (&stream[..], Vec::new());
        while let Some((item, after)) = split_counted(rest) {
            items.push(self.read_item(item).ok_or_else(malformed)?);
            rest = after;
        }
        let taken_bytes = stream.len() - rest.len();
        stream.drain(..taken_bytes);
        Ok(items)
    }

    fn read_item(&self, item: &[u8]) -> Option<Item<V>> {
        match item.split_first()? {
            (&PUT, body) => {
                let (key, value) = split_counted(body)?;
                Some(Item::Write(Key::new(key), Some((self.decode)(value)?)))
            }
            (&DELETE, key) => Some(Item::Write(Key::new(key), None)),
            (&COMMIT, version) => Some(Item::Commit(u64::from_le_bytes(version.try_into().ok()?))),
            _ => None,
        }
    }
}

pub(crate) fn malformed() -> io::Error {
    io::Error::other("the log or a snapshot holds writes that this release cannot read")
}
