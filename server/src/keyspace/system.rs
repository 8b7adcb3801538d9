//! The system keys: the part of the key space that users cannot reach.
//!
//! No UTF-8 text holds the byte 0xFE, so keys that begin with it are the server's own. What is
//! kept there is read and written by transactions, and so is atomic with users' writes.

use std::time::Duration;

use smallvec::SmallVec;
use tinedb_packed::Packed;
use tinedb_proto::Value;
use tinedb_stm::{self as stm, Key, Options, Range, Store, Txn};

const MARK: u8 = 0xFE;
/// Small enough that a sweep holds no snapshot for long, and never makes a huge commit.
const SWEEP_BATCH: usize = 512;

/// One kind of record.
#[derive(Clone, Copy)]
pub(crate) enum Space {
    Detached,
    Idempotency,
    Modules,
}

impl Space {
    pub(crate) const ALL: [Self; 3] = [Self::Detached, Self::Idempotency, Self::Modules];

    /// The space that `key` is in.
    pub(crate) fn of(key: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|space| key.starts_with(&space.prefix()))
    }

    /// These bytes are stored, and so never change.
    fn prefix(self) -> [u8; 2] {
        match self {
            Self::Detached => [MARK, b'd'],
            Self::Idempotency => [MARK, b'i'],
            Self::Modules => [MARK, b'm'],
        }
    }

    pub(crate) fn key(self, name: &str) -> Key {
        let mut key = SmallVec::<[u8; 64]>::from_slice(&self.prefix());
        key.extend_from_slice(name.as_bytes());
        Key::new(key)
    }

    pub(crate) fn range(self) -> Range {
        Range::prefix(self.prefix())
    }

    /// Deletes the records that have expired.
    pub(crate) fn sweep(self, store: &Store<Packed>, now_ms: u64) -> stm::Result<()> {
        let mut rest = Some(self.range());
        while let Some(range) = rest {
            let read_only = Options::new().read_only(true);
            let found = store.transact_with(&read_only, |txn| find_expired(txn, &range, now_ms))?;
            let (expired, next) = found.value;
            rest = next.map(|key| range.start(&*key));
            if !expired.is_empty() {
                store.transact(|txn| delete_expired(txn, &expired, now_ms))?;
            }
        }
        Ok(())
    }
}

/// Every key that is not the server's own.
pub(crate) fn user_keys() -> Range {
    Range::all().end([MARK])
}

/// Every system key.
pub(crate) fn range() -> Range {
    Range::prefix([MARK])
}

/// The name from which [`Space::key`] made `key`.
pub(crate) fn name_of(key: &[u8]) -> &str {
    str::from_utf8(&key[2..]).expect("a system key is made from text")
}

/// The first element of a record that expires; a record is an array.
pub(crate) fn expiry(now_ms: u64, lifetime: Duration) -> Value {
    now_ms.saturating_add(lifetime.as_millis().try_into().unwrap_or(u64::MAX)).into()
}

/// The elements of `record` after its expiry, unless that has passed. So a record ends on time,
/// however late the sweep comes.
pub(crate) fn live_fields(record: &Value, now_ms: u64) -> Option<&[Value]> {
    let (expiry, fields) = record.as_array()?.split_first()?;
    (now_ms < expiry.as_u64()?).then_some(fields)
}

fn has_expired(record: &Packed, now_ms: u64) -> bool {
    live_fields(&record.to_value(), now_ms).is_none()
}

/// The expired keys in the first batch of `range`, and the key at which the next batch starts.
fn find_expired(
    txn: &mut Txn<Packed>,
    range: &Range,
    now_ms: u64,
) -> stm::Result<(Vec<Key>, Option<Key>)> {
    let mut cursor = txn.scan(range.clone());
    let mut expired = Vec::new();
    for _ in 0..SWEEP_BATCH {
        match cursor.next(txn)? {
            Some((key, record)) if has_expired(&record, now_ms) => expired.push(key),
            Some(_) => {}
            None => return Ok((expired, None)),
        }
    }
    Ok((expired, cursor.next(txn)?.map(|(key, _)| key)))
}

/// Reads each key again rather than scanning, so that records being added cause no conflict.
fn delete_expired(txn: &mut Txn<Packed>, keys: &[Key], now_ms: u64) -> stm::Result<()> {
    for key in keys {
        if txn.get(&**key)?.is_some_and(|record| has_expired(&record, now_ms)) {
            txn.delete(&**key)?;
        }
    }
    Ok(())
}
