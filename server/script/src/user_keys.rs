//! The one way to users' keys, for operations and for procedures.
//!
//! The engine stores users' keys beside the server's own, and knows no difference. Every read and
//! write of a user's key passes through here, so a rule that concerns them all has one place.

use tinedb_proto::Value;
use tinedb_stm::{Cursor, Key, Range, Result, Store, Txn};

/// The users' keys, as one transaction sees them. A key is text, which no key of the server's is.
pub struct UserKeys<'t>(&'t mut Txn<Value>);

/// A scan of users' keys. Each step takes the transaction that started it.
pub struct UserScan(Cursor<Value>);

impl<'t> UserKeys<'t> {
    /// The users' keys in `txn`.
    #[inline]
    pub fn of(txn: &'t mut Txn<Value>) -> Self {
        Self(txn)
    }

    /// The newest value of `key`: a whole transaction of one read, which never waits.
    #[inline]
    pub fn get_newest(store: &Store<Value>, key: &str) -> Option<Value> {
        store.get(key)
    }

    /// The value of `key`, or `None` if it is absent.
    #[inline]
    pub fn get(&mut self, key: &str) -> Result<Option<Value>> {
        self.0.get(key)
    }

    /// Gives `key` a value.
    #[inline]
    pub fn put(&mut self, key: &str, value: Value) -> Result<()> {
        self.0.put(key, value)
    }

    /// Makes `key` absent.
    #[inline]
    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.0.delete(key)
    }

    /// Starts a scan of a range that came from [`user_range`](crate::user_range).
    pub fn scan(&mut self, range: Range) -> UserScan {
        debug_assert!(range.end_key().is_some(), "a user's range ends below the server's keys");
        UserScan(self.0.scan(range))
    }

    /// Divides `range` into at most `parts` ranges with about equally many keys.
    pub fn split(&mut self, range: &Range, parts: usize) -> Result<Vec<Range>> {
        self.0.split(range, parts)
    }
}

impl UserScan {
    /// Lends the next key and its value.
    #[inline]
    pub fn next_ref(&mut self, txn: &mut Txn<Value>) -> Result<Option<&(Key, Value)>> {
        self.0.next_ref(txn)
    }

    /// As [`Cursor::peek_values`].
    #[inline]
    pub(crate) fn peek_values(
        &mut self,
        txn: &mut Txn<Value>,
        limit: usize,
        take: impl FnMut(&Value) -> bool,
    ) -> Result<()> {
        self.0.peek_values(txn, limit, take)
    }

    /// As [`Cursor::pass_peeked`].
    pub(crate) fn pass_peeked(&mut self, txn: &mut Txn<Value>, count: usize) -> Result<()> {
        self.0.pass_peeked(txn, count)
    }
}
