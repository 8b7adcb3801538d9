//! The part of the key space that users cannot reach.
//!
//! No UTF-8 text holds the byte 0xFE, so keys that begin with it are the server's own. What is
//! kept there is read and written by transactions, and so is atomic with users' writes.

use std::time::{Duration, SystemTime};

use tinedb_proto::Value;
use tinedb_stm::{self as stm, Key, Options, Range, Store, Txn};

const MARK: u8 = 0xFE;
/// Small enough that a sweep holds no snapshot for long, and never makes a huge commit.
const SWEEP_BATCH: usize = 512;

#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Space {
    Detached = b'd',
    Idempotency = b'i',
    Modules = b'm',
}

impl Space {
    pub(crate) fn key(self, name: &str) -> Vec<u8> {
        [&[MARK, self as u8], name.as_bytes()].concat()
    }

    pub(crate) fn range(self) -> Range {
        Range::prefix([MARK, self as u8])
    }

    /// The keys of the records that readers see now, expired ones too.
    pub(crate) fn keys(self, store: &Store<Value>) -> impl Iterator<Item = Key> + use<> {
        let mut snapshot = store.begin(&Options::new().read_only(true));
        let mut cursor = snapshot.scan(self.range());
        std::iter::from_fn(move || {
            let next = cursor.next(&mut snapshot).expect("nothing interrupts this transaction");
            next.map(|(key, _)| key)
        })
    }

    pub(crate) fn count(self, store: &Store<Value>) -> i64 {
        self.keys(store).count() as i64
    }

    /// Deletes the records that have expired, and tells `deleted` the name of each.
    pub(crate) fn sweep(
        self,
        store: &Store<Value>,
        mut deleted: impl FnMut(&str),
    ) -> stm::Result<()> {
        let now_ms = now_ms();
        let mut rest = Some(self.range());
        while let Some(range) = rest {
            let read_only = Options::new().read_only(true);
            let found = store.transact_with(&read_only, |txn| find_expired(txn, &range, now_ms))?;
            let (expired, next) = found.value;
            rest = next.map(|key| range.start(&*key));
            if expired.is_empty() {
                continue;
            }
            for key in store.transact(|txn| delete_expired(txn, &expired, now_ms))? {
                deleted(name_of(key));
            }
        }
        Ok(())
    }
}

/// Every key that is not the server's own.
pub(crate) fn user_keys() -> Range {
    Range::all().end([MARK])
}

/// The name from which [`Space::key`] made `key`.
pub(crate) fn name_of(key: &[u8]) -> &str {
    str::from_utf8(&key[2..]).expect("a reserved key is made from text")
}

pub(crate) fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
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

/// The expired keys in the first batch of `range`, and the key at which the next batch starts.
fn find_expired(
    txn: &mut Txn<Value>,
    range: &Range,
    now_ms: u64,
) -> stm::Result<(Vec<Key>, Option<Key>)> {
    let mut cursor = txn.scan(range.clone());
    let mut expired = Vec::new();
    for _ in 0..SWEEP_BATCH {
        match cursor.next(txn)? {
            Some((key, record)) if live_fields(&record, now_ms).is_none() => expired.push(key),
            Some(_) => {}
            None => return Ok((expired, None)),
        }
    }
    Ok((expired, cursor.next(txn)?.map(|(key, _)| key)))
}

/// Reads each key again rather than scanning, so that records being added cause no conflict.
fn delete_expired<'k>(
    txn: &mut Txn<Value>,
    keys: &'k [Key],
    now_ms: u64,
) -> stm::Result<Vec<&'k Key>> {
    let mut deleted = Vec::new();
    for key in keys {
        if txn.get(&**key)?.is_some_and(|record| live_fields(&record, now_ms).is_none()) {
            txn.delete(&**key)?;
            deleted.push(key);
        }
    }
    Ok(deleted)
}
