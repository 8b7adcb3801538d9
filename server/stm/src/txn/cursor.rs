//! Scans: merging the snapshot with the transaction's own writes, one key at a time.

use std::ops::Bound::{self, Excluded, Included};

use super::Txn;
use crate::error::Result;
use crate::key::Key;
use crate::memory::Value;
use crate::range::{Range, Span};

/// Batches start small for the scan that wants one key, and double up to this.
const FIRST_BATCH: usize = 8;
const LARGEST_BATCH: usize = 512;

/// A scan in progress, from [`Txn::scan`].
///
/// Each step returns the next key as the transaction stands at that moment, so it sees writes made
/// ahead of it. Only the part of the range that it has passed counts as read.
pub struct Cursor<V> {
    /// `None` once the scan has ended.
    ahead: Option<Span>,
    reverse: bool,
    /// Entries of the snapshot, with the next one last.
    batch: Vec<(Key, V)>,
    /// Whether the batch ends with the entry that was last returned. `ahead` has yet to pass it.
    has_lent: bool,
    /// While the transaction has this generation and number of writes, none of them lies ahead.
    is_clear_for: Option<(u64, usize)>,
    batch_size: usize,
    unfetched: Option<Span>,
    /// The generation of the transaction for which the fields below are right.
    generation: Option<u64>,
    /// The next write in a timeline; `None` if it has to be looked up.
    next_buffered: Option<Option<(Key, Option<V>)>>,
    /// The index of the next write in the open segment, and how many that had; `None` likewise.
    next_own: Option<(Option<usize>, usize)>,
    /// Which span of the read set this cursor is extending.
    recorded: Option<usize>,
}

impl<V: Value> Txn<V> {
    /// Starts a scan. The cursor borrows nothing, so the transaction can be used between its steps.
    ///
    /// ```
    /// # use tinedb_stm::{Range, Store};
    /// # let store = Store::<i64>::new();
    /// let sum = store.transact(|txn| {
    ///     txn.put("acct:1", 30)?;
    ///     txn.put("acct:2", 12)?;
    ///     let (mut cursor, mut sum) = (txn.scan(Range::prefix("acct:")), 0);
    ///     while let Some((_key, balance)) = cursor.next(txn)? {
    ///         sum += balance;
    ///     }
    ///     Ok(sum)
    /// })?;
    /// assert_eq!(sum, 42);
    /// # Ok::<(), tinedb_stm::Error>(())
    /// ```
    pub fn scan(&self, range: Range) -> Cursor<V> {
        Cursor::new(range.span(), range.is_reverse())
    }
}

impl<V: Value> Cursor<V> {
    pub(super) fn new(span: Span, reverse: bool) -> Self {
        Self {
            ahead: Some(span.clone()),
            reverse,
            batch: Vec::new(),
            has_lent: false,
            is_clear_for: None,
            batch_size: FIRST_BATCH,
            unfetched: Some(span),
            generation: None,
            next_buffered: None,
            next_own: None,
            recorded: None,
        }
    }

    /// The next key and its value. `txn` must be the one that started the scan.
    pub fn next(&mut self, txn: &mut Txn<V>) -> Result<Option<(Key, V)>> {
        Ok(self.next_ref(txn)?.cloned())
    }

    /// Like [`Cursor::next`], but it lends the key and the value rather than cloning them.
    #[inline]
    pub fn next_ref(&mut self, txn: &mut Txn<V>) -> Result<Option<&(Key, V)>> {
        txn.poll()?;
        let is_clear = self.is_clear_for == Some((txn.generation, txn.writes.list().len()));
        if !is_clear || self.batch.len() < 2 {
            return Ok(self.merge_next(txn)?.then(|| self.batch.last()).flatten());
        }
        self.batch.truncate(self.batch.len() - 1);
        let entry = &self.batch[self.batch.len() - 1];
        if let Some(index) = self.recorded {
            *txn.observed.stored.own_spans()[index].far(self.reverse) = Included(entry.0.clone());
        }
        Ok(Some(entry))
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
        let mut is_over = !txn.read_only || self.generation.is_some();
        // Deleted keys can fill a whole batch.
        while !is_over && let Some(span) = &self.unfetched {
            txn.poll_now()?;
            let snapshot = txn.view.snapshot();
            self.unfetched = snapshot.offer(span, self.reverse, self.batch_size, |_, value| {
                is_over = true;
                take(value)
            });
            self.ahead.clone_from(&self.unfetched);
            self.batch_size = LARGEST_BATCH.min(2 * self.batch_size);
        }
        txn.check_snapshot()
    }

    /// Puts the next entry, from whichever source, at the end of the batch. False if there is none.
    #[inline(never)]
    fn merge_next(&mut self, txn: &mut Txn<V>) -> Result<bool> {
        self.is_clear_for = None;
        if std::mem::take(&mut self.has_lent)
            && let Some((key, _)) = self.batch.pop()
        {
            self.pass(key);
        }
        while self.ahead.is_some() {
            txn.poll()?;
            if self.batch.is_empty() && self.unfetched.is_some() {
                self.fetch(txn)?;
                continue;
            }
            txn.prepare_to_read()?;
            let Some((key, value)) = self.take_nearest(txn) else {
                let far = self.ahead.as_mut().map(|ahead| ahead.far(self.reverse).clone());
                far.into_iter().for_each(|far| self.record(txn, far));
                self.ahead = None;
                break;
            };
            self.record(txn, Included(key.clone()));
            let Some(value) = value else {
                self.pass(key);
                continue;
            };
            self.batch.push((key, value));
            self.has_lent = true;
            if let (Some(None), Some((None, own_writes))) = (&self.next_buffered, self.next_own) {
                self.is_clear_for = self.generation.map(|generation| (generation, own_writes));
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn pass(&mut self, key: Key) {
        if let Some(ahead) = &mut self.ahead {
            *ahead.near(self.reverse) = Excluded(key);
        }
    }

    fn fetch(&mut self, txn: &mut Txn<V>) -> Result<()> {
        if let Some(span) = self.unfetched.take() {
            self.unfetched =
                txn.view.snapshot().fetch(&span, self.reverse, self.batch_size, &mut self.batch);
            self.batch.reverse();
            self.batch_size = LARGEST_BATCH.min(2 * self.batch_size);
        }
        txn.check_snapshot()
    }

    /// Consumes the nearest key of all three sources, and returns its newest value.
    #[inline]
    fn take_nearest(&mut self, txn: &mut Txn<V>) -> Option<(Key, Option<V>)> {
        let (ahead, reverse) = (self.ahead.as_ref()?, self.reverse);
        if self.generation.replace(txn.generation) != Some(txn.generation) {
            (self.next_buffered, self.next_own, self.recorded) = (None, None, None);
        }
        let buffered =
            self.next_buffered.get_or_insert_with(|| txn.view.first_buffered(ahead, reverse));
        let own_writes = txn.writes.list().len();
        let own = match self.next_own {
            Some((own, seen)) if seen == own_writes => own,
            _ => self.next_own.insert((txn.writes.first_in(ahead, reverse), own_writes)).0,
        };
        if own.is_none() && buffered.is_none() {
            return self.batch.pop().map(|(key, value)| (key, Some(value)));
        }

        let own = own.map(|index| &txn.writes.list()[index]);
        let keys = [
            self.batch.last().map(|e| &e.0),
            buffered.as_ref().map(|e| &e.0),
            own.map(|w| &w.key.key),
        ];
        let keys = keys.into_iter().flatten();
        let key = if reverse { keys.max() } else { keys.min() }?.clone();
        let mut value = self.batch.pop_if(|(stored, _)| *stored == key).map(|(_, value)| value);
        if let Some((_, buffered)) = buffered.take_if(|(buffered, _)| *buffered == key) {
            (value, self.next_buffered) = (buffered, None);
        }
        if let Some(own) = own.filter(|own| own.key.key == key) {
            (value, self.next_own) = (own.value.clone(), None);
        }
        Some((key, value))
    }

    /// Counts the keys from the start of `ahead` up to `far` as read.
    #[inline]
    fn record(&mut self, txn: &mut Txn<V>, far: Bound<Key>) {
        let Some(ahead) = self.ahead.as_ref().filter(|_| !txn.read_only) else { return };
        let reads = &mut txn.observed.stored;
        if let Some(span) = self.recorded.and_then(|index| reads.own_spans().get_mut(index)) {
            *span.far(self.reverse) = far;
            return;
        }
        let mut span = ahead.clone();
        *span.far(self.reverse) = far;
        let (index, is_rearranged) = reads.push_span(span);
        if is_rearranged {
            txn.generation += 1;
        } else {
            self.recorded = Some(index);
        }
    }
}
