//! Taking many of a scan's values at once, without copying their keys.

use std::ops::Bound::{Excluded, Included};

use super::{Batches, Cursor, FIRST_BATCH};
use crate::error::Result;
use crate::key::Key;
use crate::memory::Value;
use crate::txn::Txn;

impl<V: Value> Cursor<V> {
    /// Lends `take` up to about `limit` of the next values, and stops before the first that it declines.
    /// It may offer fewer, or none, near the transaction's own writes: then go on with [`Cursor::next`].
    ///
    /// The accepted values count as read, but the cursor stays where it is. Before the transaction
    /// writes, forks or joins, say with [`Cursor::pass_peeked`] how many of them were used.
    #[inline]
    pub fn peek_values(
        &mut self,
        txn: &mut Txn<V>,
        limit: usize,
        mut take: impl FnMut(&V) -> bool,
    ) -> Result<()> {
        txn.poll_now()?;
        if txn.hides_overdue {
            return Ok(());
        }
        txn.prepare_to_read()?;
        self.pass_lent();
        self.peeked = None;
        self.stored = Batches::new(self.ahead.clone(), FIRST_BATCH);
        self.find_writes_ahead(txn);
        let Some(mut span) = self.ahead.clone() else { return Ok(()) };
        let own = self.own.map(|index| &txn.writes.list()[index].key.key);
        let written = own.into_iter().chain(self.buffered.entries.last().map(|entry| &entry.0));
        if let Some(nearest) = if self.reverse { written.max() } else { written.min() } {
            *span.far(self.reverse) = Excluded(nearest.clone());
        }
        let mut count = 0;
        let (last, _) = txn.view.snapshot().offer(&span, self.reverse, limit.max(1), |_, value| {
            let is_taken = take(value);
            count += usize::from(is_taken);
            is_taken
        });
        if let Some(last) = last {
            self.record(txn, Included(last.clone()));
            self.peeked = Some((count, last));
        }
        txn.check_snapshot()
    }

    /// Moves past the first `count` of the values that the last [`Cursor::peek_values`] accepted.
    pub fn pass_peeked(&mut self, txn: &mut Txn<V>, count: usize) -> Result<()> {
        let Some((accepted, last)) = self.peeked.take() else { return Ok(()) };
        let last = if count >= accepted { Some(last) } else { self.find_stored(txn, count) };
        last.into_iter().for_each(|last| self.pass(Excluded(last)));
        self.stored = Batches::new(self.ahead.clone(), FIRST_BATCH);
        txn.check_snapshot()
    }

    /// The last of the next `count` keys of the snapshot.
    fn find_stored(&self, txn: &Txn<V>, mut count: usize) -> Option<Key> {
        let (mut found, mut rest) = (None, self.ahead.clone());
        while let Some(span) = rest.filter(|_| count > 0) {
            let last;
            (last, rest) = txn.view.snapshot().offer(&span, self.reverse, count, |_, _| {
                count.checked_sub(1).inspect(|&left| count = left).is_some()
            });
            found = last.or(found);
        }
        found
    }

    /// Lends `take` the next values, up to a few hundred, and passes those that it accepts. It stops
    /// before the first that is declined. No key is copied, so this is the fastest way to sum a range.
    ///
    /// It offers nothing unless the transaction is [read-only](crate::Options::read_only) and the cursor
    /// has made no other step. When nothing was accepted, go on with [`Cursor::next`].
    #[inline]
    pub fn take_values(
        &mut self,
        txn: &mut Txn<V>,
        mut take: impl FnMut(&V) -> bool,
    ) -> Result<()> {
        let mut is_over = txn.keeps_reads || txn.hides_overdue || self.generation.is_some();
        // Deleted keys can fill a whole batch.
        while !is_over && let Some((span, size)) = self.stored.take_due() {
            (_, self.stored.unfetched) =
                txn.view.snapshot().offer(&span, self.reverse, size, |_, value| {
                    is_over = true;
                    take(value)
                });
            self.ahead.clone_from(&self.stored.unfetched);
            txn.poll_now()?;
        }
        txn.check_snapshot()
    }
}
