//! Scans: merging the snapshot with the transaction's own writes, one key at a time.
//!
//! There are three sources, and each keeps its place: the snapshot and the timelines are fetched in
//! batches, and of the open segment's writes the cursor knows the nearest.

mod values;

use std::ops::Bound::{self, Excluded, Included};

use super::Txn;
use crate::error::Result;
use crate::futures::Buffered;
use crate::key::Key;
use crate::memory::{Path, Value, Write};
use crate::range::{Range, Span, beyond};

/// Batches start small for the scan that wants one key, and grow by this factor up to the largest.
const BATCH_GROWTH: usize = if cfg!(test) { 2 } else { 8 };
const FIRST_BATCH: usize = if cfg!(test) { 1 } else { 8 };
const LARGEST_BATCH: usize = if cfg!(test) { 4 } else { 512 };
/// Up to this many new writes of the open segment are looked at one by one; for more there is a search.
const MOST_UNSEEN_WRITES: usize = if cfg!(test) { 1 } else { 32 };
/// Passing this many of the transaction's own deletions in a row makes a gap.
const DELETIONS_PER_GAP: usize = if cfg!(test) { 1 } else { 8 };

/// A scan in progress, from [`Txn::scan`].
///
/// Each step returns the next key as the transaction stands at that moment, so it sees writes made
/// ahead of it. Only the part of the range that it has passed counts as read.
pub struct Cursor<V> {
    /// `None` once the scan has ended.
    ahead: Option<Span>,
    reverse: bool,
    stored: Batches<(Key, V)>,
    /// Whether `stored` ends with the entry that was last returned. `ahead` has yet to pass it.
    has_lent: bool,
    /// The generation of the transaction for which the fields below are right.
    generation: Option<u64>,
    buffered: Batches<Buffered<V>>,
    /// The place of the nearest write ahead among the first `own_seen` of the open segment.
    own: Option<usize>,
    own_seen: usize,
    /// Which span of the read set this cursor is extending.
    recorded: Option<usize>,
    /// Whether an entry is lent, and no write that the cursor has seen lies ahead of it.
    is_clear: bool,
    /// How many values the last peek accepted, and the key of the last of them.
    peeked: Option<(usize, Key)>,
}

/// One source's entries, as far as they are fetched.
struct Batches<E> {
    /// The next one is last.
    entries: Vec<E>,
    unfetched: Option<Span>,
    next_size: usize,
}

impl<E> Batches<E> {
    fn new(unfetched: Option<Span>, first_size: usize) -> Self {
        Self { entries: Vec::new(), unfetched, next_size: first_size }
    }

    /// The span and the size of the next batch, if the last is used up.
    fn take_due(&mut self) -> Option<(Span, usize)> {
        let due = (self.unfetched.take_if(|_| self.entries.is_empty())?, self.next_size);
        self.next_size = LARGEST_BATCH.min(BATCH_GROWTH * self.next_size);
        Some(due)
    }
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
            stored: Batches::new(Some(span), FIRST_BATCH),
            has_lent: false,
            generation: None,
            buffered: Batches::new(None, 1),
            own: None,
            own_seen: 0,
            recorded: None,
            is_clear: false,
            peeked: None,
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
        if !self.has_only_stored_next(txn) {
            return Ok(self.merge_next(txn)?.then(|| self.stored.entries.last()).flatten());
        }
        let entries = &mut self.stored.entries;
        entries.truncate(entries.len() - 1);
        let entry = &entries[entries.len() - 1];
        if let Some(index) = self.recorded {
            match txn.observed.stored.own_spans()[index].far(self.reverse) {
                Included(far) => far.clone_from(&entry.0),
                far => *far = Included(entry.0.clone()),
            }
        }
        Ok(Some(entry))
    }

    /// Whether the next entry is simply the next of the snapshot's batch. That stays so in a loop
    /// that writes the keys that it has passed, or keys outside its range.
    #[inline]
    fn has_only_stored_next(&mut self, txn: &Txn<V>) -> bool {
        let ([.., _, (lent, _)], Some(ahead)) = (&self.stored.entries[..], &self.ahead) else {
            return false;
        };
        if !self.is_clear || self.generation != Some(txn.generation) {
            return false;
        }
        let writes = txn.writes.list();
        if writes.len() == self.own_seen {
            return true;
        }
        let is_behind = |Write { key, .. }: &Write<V>| {
            key.key == *lent
                || (key.key < *lent) != self.reverse
                || ahead.is_left_at(&key.key, self.reverse)
        };
        let unseen = &writes[self.own_seen..];
        let is_clear = unseen.len() <= MOST_UNSEEN_WRITES && unseen.iter().all(is_behind);
        if is_clear {
            self.own_seen = writes.len();
        }
        is_clear
    }

    /// Puts the next entry, from whichever source, at the end of `stored`. False if there is none.
    #[inline(never)]
    fn merge_next(&mut self, txn: &mut Txn<V>) -> Result<bool> {
        self.pass_lent();
        self.peeked = None;
        // Where the deletions that it passes begin, in which generation, and how many they are.
        let (mut gap, mut deletions) = (None, 0);
        while let Some(ahead) = &self.ahead {
            txn.poll()?;
            if let Some((span, size)) = self.stored.take_due() {
                self.fetch(txn, &span, size)?;
                continue;
            }
            txn.prepare_to_read()?;
            let mut passed = ahead.clone();
            let (key, value) = self.take_nearest(txn).unzip();
            if let (Some(key), Some(None)) = (&key, &value) {
                gap.get_or_insert((passed, txn.generation));
                deletions += self.pass_deletion(txn, key.clone());
                continue;
            }
            let far = key.clone().map_or_else(|| passed.far(self.reverse).clone(), Included);
            if let Some((mut gap, generation)) = gap.filter(|_| deletions >= DELETIONS_PER_GAP) {
                *gap.far(self.reverse) = key.clone().map_or_else(|| far.clone(), Excluded);
                txn.note_gap(gap, generation);
            }
            self.record(txn, far);
            let Some(entry) = key.zip(value.flatten()) else { break };
            self.stored.entries.push(entry);
            self.has_lent = true;
            self.is_clear = self.own.is_none()
                && self.own_seen == txn.writes.list().len()
                && self.buffered.entries.is_empty()
                && self.buffered.unfetched.is_none();
            return Ok(true);
        }
        self.ahead = None;
        Ok(false)
    }

    fn pass_lent(&mut self) {
        self.is_clear = false;
        if std::mem::take(&mut self.has_lent)
            && let Some((key, _)) = self.stored.entries.pop()
        {
            self.pass(Excluded(key));
        }
    }

    fn pass(&mut self, near: Bound<Key>) {
        if let Some(ahead) = &mut self.ahead {
            *ahead.near(self.reverse) = near;
        }
    }

    /// Passes a key that the transaction has deleted, and with it the gap that it lies in, if any.
    /// Returns for how many deletions that counts.
    fn pass_deletion(&mut self, txn: &mut Txn<V>, key: Key) -> usize {
        let (Some(mut gap), Some(ahead)) = (txn.gap_around(&key), &mut self.ahead) else {
            self.record(txn, Included(key.clone()));
            self.pass(Excluded(key));
            return 1;
        };
        Path::GapSkipped.take();
        let is_last = gap.outreaches(ahead, self.reverse);
        let far = if is_last { ahead } else { &mut gap }.far(self.reverse).clone();
        self.record(txn, far.clone());
        let near = beyond(&far).filter(|_| !is_last);
        self.pass(near.unwrap_or(Excluded(key)));
        let rest = self.ahead.clone().filter(|_| !is_last);
        self.stored = Batches::new(rest.clone(), FIRST_BATCH);
        self.buffered = Batches::new(rest, 1);
        (self.own, self.own_seen) = (None, if is_last { txn.writes.list().len() } else { 0 });
        DELETIONS_PER_GAP
    }

    fn fetch(&mut self, txn: &mut Txn<V>, span: &Span, size: usize) -> Result<()> {
        let (snapshot, Batches { entries, unfetched, .. }) =
            (txn.view.snapshot(), &mut self.stored);
        if size == LARGEST_BATCH && txn.parent.is_some() {
            txn.crew.follow_trail(snapshot);
        }
        entries.reserve(size);
        *unfetched = snapshot.fetch(span, self.reverse, size, entries);
        if txn.hides_overdue {
            entries.retain(|(_, value)| !txn.is_overdue(value));
        }
        entries.reverse();
        txn.check_snapshot()
    }

    /// Consumes the nearest key of all three sources, and returns its newest value.
    #[inline]
    fn take_nearest(&mut self, txn: &mut Txn<V>) -> Option<Buffered<V>> {
        self.find_writes_ahead(txn);
        let (stored, buffered) = (&mut self.stored.entries, &mut self.buffered.entries);
        if self.own.is_none() && buffered.is_empty() {
            return stored.pop().map(|(key, value)| (key, Some(value)));
        }

        let own = self.own.map(|index| &txn.writes.list()[index]);
        let keys =
            [stored.last().map(|e| &e.0), buffered.last().map(|e| &e.0), own.map(|w| &w.key.key)];
        let keys = keys.into_iter().flatten();
        let key = if self.reverse { keys.max() } else { keys.min() }?.clone();
        let mut value = stored.pop_if(|(stored, _)| *stored == key).map(|(_, value)| value);
        if let Some((_, newer)) = buffered.pop_if(|(buffered, _)| *buffered == key) {
            value = newer;
        }
        if let Some(own) = own.filter(|own| own.key.key == key) {
            (value, self.own, self.own_seen) = (own.value.clone(), None, 0);
        }
        Some((key, value))
    }

    /// Makes `buffered` and `own` show the nearest of the transaction's writes ahead.
    #[inline]
    fn find_writes_ahead(&mut self, txn: &mut Txn<V>) {
        if self.generation.replace(txn.generation) != Some(txn.generation) {
            self.buffered = Batches::new(self.ahead.clone(), 1);
            (self.own, self.own_seen, self.recorded) = (None, 0, None);
        }
        if let Some((span, size)) = self.buffered.take_due() {
            (self.buffered.entries, self.buffered.unfetched) =
                txn.view.fetch_buffered(&span, self.reverse, size);
            self.buffered.entries.reverse();
        }
        self.find_own(txn);
    }

    /// Brings `own` up to date with the open segment.
    fn find_own(&mut self, txn: &mut Txn<V>) {
        let (Some(ahead), count) = (&self.ahead, txn.writes.list().len()) else { return };
        if count - self.own_seen > MOST_UNSEEN_WRITES {
            self.own = txn.writes.first_in(ahead, self.reverse);
        } else {
            let key_at = |index: &usize| &txn.writes.list()[*index].key.key;
            let unseen = (self.own_seen..count).filter(|index| ahead.contains(key_at(index)));
            let all = unseen.chain(self.own);
            self.own = if self.reverse { all.max_by_key(key_at) } else { all.min_by_key(key_at) };
        }
        self.own_seen = count;
    }

    /// Counts the keys from the start of `ahead` up to `far` as read.
    #[inline]
    fn record(&mut self, txn: &mut Txn<V>, far: Bound<Key>) {
        let Some(ahead) = self.ahead.as_ref().filter(|_| txn.keeps_reads) else { return };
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
