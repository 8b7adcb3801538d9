//! The one way to users' keys, for operations and for procedures.
//!
//! The engine stores users' keys beside the server's own, and knows no difference. Every read and
//! write of a user's key passes through here, so a rule that concerns them all has one place.

use tinedb_packed::Packed;
use tinedb_proto::{Expiry, Limits, Value};
use tinedb_stm::{self as stm, Key, Range, Result, Store};

use crate::keys::{AnyCursor, Keys};

/// `count` takes keys this many at a time.
const COUNTED_AT_ONCE: usize = 1024;
/// A peek finds nothing among the transaction's own writes, so it has to earn its cost: `count` peeks
/// after this many single steps, and again for as long as a peek finds this many keys.
const KEYS_WORTH_A_PEEK: usize = 16;

/// The users' keys, as one transaction sees them. A key is text, which no key of the server's is.
///
/// None of these methods shows a key whose deadline had passed when the transaction began. They
/// interrupt it with [`stm::Error::Overdue`] instead.
pub struct UserKeys<'t>(&'t mut dyn Keys);

/// A scan of users' keys. Each step takes the transaction that started it.
pub struct UserScan(AnyCursor);

impl<'t> UserKeys<'t> {
    /// The users' keys in `txn`, which is a [`Txn`](stm::Txn).
    #[inline]
    pub fn of(txn: &'t mut dyn Keys) -> Self {
        Self(txn)
    }

    /// The newest value of `key`: a whole transaction of one read, which never waits. `now_ms` is
    /// asked only if the key has a deadline.
    #[inline]
    pub fn get_newest(
        store: &Store<Packed>,
        key: &str,
        now_ms: impl FnOnce() -> u64,
    ) -> Result<Option<Value>> {
        let Some(value) = store.get(key) else { return Ok(None) };
        if let Some(deadline) = value.deadline().filter(|deadline| *deadline <= now_ms()) {
            return Err(stm::Error::Overdue((deadline, Key::new(key)).into()));
        }
        Ok(Some(value.to_value()))
    }

    /// The value of `key`, or `None` if it is absent.
    #[inline]
    pub fn get(&mut self, key: &str) -> Result<Option<Value>> {
        Ok(self.get_packed(key)?.map(|value| value.to_value()))
    }

    /// The value of `key` with its deadline.
    #[inline]
    pub fn get_packed(&mut self, key: &str) -> Result<Option<Packed>> {
        self.0.get(key)
    }

    /// Gives `key` a value, and the deadline that the value has, if any. That may have passed, since a
    /// key can be read while it is reserved, and then it expires when the reservation ends.
    #[inline]
    pub fn put(&mut self, key: &str, value: impl Into<Packed>) -> Result<()> {
        self.0.write(key, Some(value.into()))
    }

    /// Gives `key` a value, and the deadline that `expiry` means in a request at `request_ms`.
    pub fn put_expiring(
        &mut self,
        key: &str,
        value: impl Into<Packed>,
        expiry: Expiry,
        request_ms: u64,
    ) -> Result<()> {
        if expiry == Expiry::Keep {
            let kept = self.expiry(key)?;
            return self.put(key, value.into().with_deadline(kept));
        }
        self.put_until(key, value, deadline_of(expiry, request_ms)?)
    }

    /// Gives `key` a value and `deadline`. A deadline that has passed deletes the key.
    #[inline]
    fn put_until(
        &mut self,
        key: &str,
        value: impl Into<Packed>,
        deadline: Option<u64>,
    ) -> Result<()> {
        let is_live = deadline.is_none_or(|deadline| deadline > self.0.now());
        self.0.write(key, is_live.then(|| value.into().with_deadline(deadline)))
    }

    /// The deadline of `key`, if it is present and has one.
    pub fn expiry(&mut self, key: &str) -> Result<Option<u64>> {
        Ok(self.get_packed(key)?.and_then(|value| value.deadline()))
    }

    /// Sets or removes the deadline of `key`, and says whether the key was present.
    pub fn expire(&mut self, key: &str, expiry: Expiry, request_ms: u64) -> Result<bool> {
        let deadline = deadline_of(expiry, request_ms)?;
        let Some(value) = self.get_packed(key)? else { return Ok(false) };
        self.put_until(key, value, deadline).map(|()| true)
    }

    /// Applies a JSON merge patch, and keeps the deadline. A patch of null deletes the key.
    pub fn patch(&mut self, key: &str, patch: &Value, limits: &Limits) -> Result<()> {
        if patch.is_null() {
            return self.delete(key);
        }
        let old = self.get_packed(key)?.unwrap_or_else(|| Value::Null.into());
        self.put(key, old.patched(patch, limits).map_err(stm::Error::abort)?)
    }

    /// Makes `key` absent.
    #[inline]
    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.0.write(key, None)
    }

    /// Starts a scan of a range that came from [`user_range`](crate::user_range).
    pub fn scan(&mut self, range: Range) -> UserScan {
        debug_assert!(range.end_key().is_some(), "a user's range ends below the server's keys");
        UserScan(self.0.scan(range))
    }

    /// How many keys `range` holds, up to `limit`.
    pub fn count(&mut self, range: Range, limit: Option<u64>) -> Result<u64> {
        let (mut scan, limit, mut count) = (self.scan(range), limit.unwrap_or(u64::MAX), 0);
        let mut steps = 0;
        while count < limit && scan.next_ref(self.0)?.is_some() {
            count += 1;
            steps += 1;
            if steps < KEYS_WORTH_A_PEEK {
                continue;
            }
            steps = 0;
            loop {
                let room = (limit - count).min(COUNTED_AT_ONCE as u64) as usize;
                let peeked = scan.pass_up_to(self.0, room)?;
                count += peeked as u64;
                if peeked < KEYS_WORTH_A_PEEK {
                    break;
                }
            }
        }
        Ok(count)
    }

    /// Deletes the keys of `range`, up to `limit`, and says how many there were.
    pub fn delete_range(&mut self, range: Range, limit: Option<u64>) -> Result<u64> {
        let (mut scan, mut count) = (self.scan(range), 0);
        while limit.is_none_or(|limit| count < limit)
            && let Some((key, _)) = scan.next_ref(self.0)?
        {
            self.delete(key.to_str().expect("a user's range holds only users' keys"))?;
            count += 1;
        }
        Ok(count)
    }

    /// Divides `range` into at most `parts` ranges with about equally many keys.
    pub fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>> {
        self.0.split(range, parts)
    }
}

/// A deadline that had passed by `request_ms` becomes 0, so that it has passed for the transaction
/// too, which may be older than the request.
fn deadline_of(expiry: Expiry, request_ms: u64) -> Result<Option<u64>> {
    let deadline = expiry.deadline(request_ms).map_err(stm::Error::abort)?;
    Ok(deadline.map(|deadline| if deadline > request_ms { deadline } else { 0 }))
}

impl UserScan {
    /// Lends the next key and its value.
    #[inline]
    pub fn next_ref(&mut self, txn: &mut dyn Keys) -> Result<Option<&(Key, Packed)>> {
        txn.next_ref(&mut self.0)
    }

    /// As [`Cursor::peek_values`](stm::Cursor::peek_values).
    #[inline]
    pub(crate) fn peek_values(
        &mut self,
        txn: &mut dyn Keys,
        limit: usize,
        mut take: impl FnMut(&Packed) -> bool,
    ) -> Result<()> {
        txn.peek_values(&mut self.0, limit, &mut take)
    }

    /// Passes as many keys as one peek finds, up to `limit`, and says how many that was.
    fn pass_up_to(&mut self, txn: &mut dyn Keys, limit: usize) -> Result<usize> {
        let mut peeked = 0;
        self.peek_values(txn, limit, |_| (peeked < limit).then(|| peeked += 1).is_some())?;
        self.pass_peeked(txn, peeked).map(|()| peeked)
    }

    /// As [`Cursor::pass_peeked`](stm::Cursor::pass_peeked).
    pub(crate) fn pass_peeked(&mut self, txn: &mut dyn Keys, count: usize) -> Result<()> {
        txn.pass_peeked(&mut self.0, count)
    }
}
