//! Boxes that a transaction has created, and that nobody else can see yet.

use super::Txn;
use crate::error::Result;
use crate::key::{HashedKey, Key, Probe};
use crate::memory::Value;

/// A handle on a box from [`Txn::create`].
///
/// While the box is private to the code that created it, reads and writes through the handle go
/// straight to its value: no hash, no look-up, nothing added to a read or write set, no version. A
/// fork, a join or a nested transaction publishes it to the rest of the transaction, and from then on
/// the handle is just another name for its key. The results are the same either way.
#[derive(Clone)]
pub struct NewBox {
    key: HashedKey,
    /// Its place in the write buffer of the segment that created it.
    index: usize,
}

impl NewBox {
    /// The box's key.
    pub fn key(&self) -> &Key {
        &self.key.key
    }
}

impl<V: Value> Txn<V> {
    /// Like [`Txn::put`], and returns a handle that is faster to use than the key.
    ///
    /// ```
    /// # let store = tinedb_stm::Store::<i64>::new();
    /// store.transact(|txn| {
    ///     let total = txn.create("total", 0)?;
    ///     for amount in 1..=100 {
    ///         let sum = txn.get_new(&total)?.unwrap_or(0);
    ///         txn.put_new(&total, sum + amount)?;
    ///     }
    ///     Ok(())
    /// })?;
    /// assert_eq!(store.get("total"), Some(5050));
    /// # Ok::<(), tinedb_stm::Error>(())
    /// ```
    pub fn create(&mut self, key: impl AsRef<[u8]>, value: V) -> Result<NewBox> {
        self.prepare_to_write(Some(key.as_ref()))?;
        let key = Probe::new(key.as_ref());
        Ok(NewBox { key: key.to_owned(), index: self.writes.set(key, Some(value)) })
    }

    /// Like [`Txn::get`] of the box's key.
    #[inline]
    pub fn get_new(&mut self, new: &NewBox) -> Result<Option<V>> {
        self.poll()?;
        match self.writes.at(new.index, &new.key) {
            Some(value) => Ok(value.clone()),
            None => self.get(new.key()),
        }
    }

    /// Like [`Txn::put`] of the box's key.
    #[inline]
    pub fn put_new(&mut self, new: &NewBox, value: V) -> Result<()> {
        self.prepare_to_write(Some(new.key()))?;
        match self.writes.at(new.index, &new.key) {
            Some(old) => *old = Some(value),
            None => _ = self.writes.set(new.key.probe(), Some(value)),
        }
        Ok(())
    }
}
