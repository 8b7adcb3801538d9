//! Nested transactions.

use super::Txn;
use crate::error::Result;
use crate::memory::{Value, Writes};

impl<V: Value> Txn<V> {
    /// Runs `body` here and now as a nested transaction. If it fails, its writes and its futures are
    /// undone, and the inner result is its error. What it read still counts at the commit.
    ///
    /// The outer result is only ever an interrupt.
    ///
    /// ```
    /// # use tinedb_stm::{Error, Store};
    /// # let store = Store::<i64>::new();
    /// store.transact(|txn| {
    ///     txn.put("kept", 1)?;
    ///     let failed = txn.nested(|txn| {
    ///         txn.put("undone", 1)?;
    ///         Err::<(), _>(Error::abort("changed my mind"))
    ///     })?;
    ///     assert!(failed.is_err());
    ///     Ok(())
    /// })?;
    /// assert_eq!((store.get("kept"), store.get("undone")), (Some(1), None));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn nested<T>(&mut self, body: impl FnOnce(&mut Self) -> Result<T>) -> Result<Result<T>> {
        self.poll()?;
        self.cut();
        let scope = self.own_scope();
        let (start, savepoint, late_writes) =
            (self.position, scope.savepoint(), self.late_writes.len());

        let gaps = self.gaps.clone();
        let result = body(self);
        let result = self.sort_out(result)?;
        if result.is_err() {
            self.late_writes.truncate(late_writes);
            (self.writes, self.gaps) = (Writes::default(), gaps);
            self.generation += 1;
            // Without a cut since the start, the open segment held all that there was to undo.
            if self.position != start {
                self.cut();
                scope.roll_back(&savepoint, start, self.position);
            }
        }
        Ok(result)
    }
}
