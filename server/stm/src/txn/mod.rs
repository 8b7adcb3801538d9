//! The transaction as its code sees it.
//!
//! | Module | Job |
//! |---|---|
//! | this one | reads, writes, and the cut between two segments |
//! | `new_box` | reads and writes that skip the look-up |
//! | `cursor`, `gaps`, `split` | ranges |
//! | `fork`, `map`, `join`, `join_any`, `wait`, `nested` | futures and nested transactions |
//! | `overdue` | keys whose deadline has passed |
//! | `poll` | interrupts, and noticing that a run is stale |
//! | `run`, `replay` | one run from start to end, and what it reuses from the last |
//! | `retry` | ending a transaction that waits for a change |
//! | `attempts`, `open`, `prepared`, `dry_run`, `live` | the kinds of top level |
//! | `commit`, `strategy` | committing a top level, and what comes next if that loses |

mod attempts;
mod commit;
mod cursor;
mod dry_run;
mod fork;
mod gaps;
mod join;
mod join_any;
mod live;
mod map;
mod nested;
mod new_box;
mod open;
mod overdue;
mod poll;
mod prepared;
mod replay;
mod retry;
mod run;
mod split;
mod strategy;
mod wait;

use std::sync::Arc;

pub(crate) use self::attempts::Attempts;
pub use self::cursor::Cursor;
pub use self::dry_run::DryRun;
use self::gaps::Gaps;
use self::join_any::SearchStarts;
pub use self::live::Live;
pub use self::new_box::NewBox;
pub use self::open::OpenTxn;
use self::poll::Watch;
pub use self::prepared::Prepared;
use self::replay::Replay;
use self::run::Setting;
pub(crate) use self::run::run_future;
use self::split::RecentSplits;
use crate::error::{Error, Result};
use crate::futures::{Crew, History, Note, Observed, Position, Premise, Scope, View};
use crate::key::{HashSet, HashedKey, Probe};
use crate::memory::{Value, Writes};
use crate::options::{Ordering, Stats};

/// A write whose value is made once the commit's version is known.
type LateWrite<V> = (HashedKey, Box<dyn Fn(u64, Stats) -> V + Send>);

/// One run of a transaction or of a future: what a body reads, writes and forks through.
///
/// A body may be run more than once, so it must be deterministic and have no effects but those made
/// here. Any operation may return an [interrupt](Error::is_interrupt); pass it up with `?`.
pub struct Txn<V: Value> {
    crew: Arc<Crew<V>>,
    /// The scope of the run that this one is a future of.
    parent: Option<Arc<Scope<V>>>,
    /// Made at the first cut. A run that never forks or joins has none.
    scope: Option<Arc<Scope<V>>>,
    depth: usize,
    /// Whether reads wait for earlier futures, so that the run never needs a replay.
    careful: bool,
    read_only: bool,
    keeps_reads: bool,
    hides_overdue: bool,

    // The open segment.
    position: Position,
    view: View<V>,
    /// Whether `view` is still that of an earlier segment. Taking it late sees more futures.
    view_is_old: bool,
    observed: Observed,
    writes: Writes<V>,
    notes: Vec<Note>,
    /// Raised whenever something that a cursor has cached may have changed.
    generation: u64,
    /// Shared with the nested transactions that would put them back.
    gaps: Option<Arc<Gaps<V>>>,
    splits: RecentSplits,

    forks: usize,
    /// The ids of the futures that this run has joined.
    joined: HashSet,
    /// How many of those it forked itself.
    own_joins: usize,
    /// Within a step of an open transaction that may be suspended, `futures_met` at its start.
    step_start: Option<usize>,
    search_starts: SearchStarts,
    late_writes: Vec<LateWrite<V>>,
    replay: Replay<V>,
    watch: Watch,
}

impl<V: Value> Txn<V> {
    #[inline]
    fn new(setting: &Setting<V>, view: View<V>, history: Option<Arc<History<V>>>) -> Self {
        let Setting { crew, parent, depth, started } = *setting;
        Self {
            crew: Arc::clone(crew),
            parent: parent.cloned(),
            scope: None,
            depth,
            careful: false,
            read_only: crew.options.read_only,
            keeps_reads: !crew.options.read_only || crew.options.keeps_reads,
            hides_overdue: crew.options.hides_overdue,
            position: 0,
            view,
            view_is_old: false,
            observed: Observed::default(),
            writes: Writes::default(),
            notes: Vec::new(),
            generation: 0,
            gaps: None,
            splits: RecentSplits::default(),
            forks: 0,
            joined: HashSet::default(),
            own_joins: 0,
            step_start: None,
            search_starts: SearchStarts::default(),
            late_writes: Vec::new(),
            replay: Replay::new(history),
            watch: Watch::new(&crew.options, started),
        }
    }

    /// The value of `key`, or `None` if it is absent.
    #[inline]
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<V>> {
        self.read(key.as_ref(), V::clone)
    }

    /// Whether `key` has this value. It reads the key as [`get`](Self::get) does, but clones nothing,
    /// which spares a value that every core reads the changes of its reference count.
    pub fn holds(&mut self, key: impl AsRef<[u8]>, value: &V) -> Result<bool> {
        Ok(self.read(key.as_ref(), |found| found == value)? == Some(true))
    }

    fn read<R>(&mut self, key: &[u8], look: impl FnOnce(&V) -> R) -> Result<Option<R>> {
        self.poll()?;
        let key = Probe::new(key);
        if let Some(value) = self.writes.get(key) {
            return Ok(value.as_ref().map(look));
        }
        self.prepare_to_read()?;
        if let Some(value) = self.view.buffered(key) {
            self.observed.buffered.push(key);
            return Ok(value.as_ref().map(look));
        }
        if self.keeps_reads {
            self.observed.stored.push_key(key);
        }
        let look =
            |value: &V| (!(self.hides_overdue && self.is_overdue(value))).then(|| look(value));
        let seen = self.view.snapshot().get_with(key, look);
        self.check_snapshot()?;
        Ok(seen.flatten())
    }

    /// Gives `key` a value.
    #[inline]
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: V) -> Result<()> {
        self.write(key.as_ref(), Some(value))
    }

    /// Makes `key` absent.
    #[inline]
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    /// Gives `key`, at the commit, a value made from the commit's version and statistics. It takes
    /// the place of any other write of the key, and the transaction itself cannot read it.
    ///
    /// A transaction that writes nothing else stays a reader: it drops this write, and never calls `value`.
    ///
    /// # Panics
    /// In a future.
    pub fn put_at_commit(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl Fn(u64, Stats) -> V + Send + 'static,
    ) -> Result<()> {
        assert!(self.parent.is_none(), "only the top level of a transaction can put at the commit");
        self.poll()?;
        self.late_writes.push((Probe::new(key.as_ref()).to_owned(), Box::new(value)));
        Ok(())
    }

    fn write(&mut self, key: &[u8], value: Option<V>) -> Result<()> {
        self.prepare_to_write(value.is_some().then_some(key))?;
        self.writes.set(Probe::new(key), value);
        Ok(())
    }

    /// `put` is the key, unless the write is a deletion.
    #[inline]
    fn prepare_to_write(&mut self, put: Option<&[u8]>) -> Result<()> {
        self.poll()?;
        if self.read_only {
            return Err(Error::ReadOnly);
        }
        let Some(key) = put else { return Ok(()) };
        if self.crew.engine.room.as_ref().is_some_and(|has_room| !has_room()) {
            return Err(self.interrupt(Error::OutOfMemory));
        }
        self.fill_gaps(key);
        Ok(())
    }

    #[inline]
    fn prepare_to_read(&mut self) -> Result<()> {
        if self.view_is_old { self.take_view() } else { Ok(()) }
    }

    #[cold]
    fn take_view(&mut self) -> Result<()> {
        // With nothing written there is nothing to wait for.
        if self.careful && self.is_strong() && !self.read_only {
            self.settle()?;
        }
        self.set_view(self.own_scope().view(self.position));
        Ok(())
    }

    fn set_view(&mut self, view: View<V>) {
        (self.view, self.view_is_old) = (view, false);
        self.generation += 1;
    }

    /// Follows every read of the snapshot, so that code never acts on values that disagree.
    #[inline]
    fn check_snapshot(&mut self) -> Result<()> {
        if self.view.snapshot().is_broken() { Err(self.interrupt(Error::Stale)) } else { Ok(()) }
    }

    /// Ends the open segment, and returns a position between it and the next.
    fn cut(&mut self) -> Position {
        let scope = self
            .scope
            .get_or_insert_with(|| Scope::new(&self.crew, self.parent.clone(), self.view.clone()));
        let premise = (!self.observed.is_empty()).then(|| Premise {
            view: self.view.clone(),
            observed: Arc::new(std::mem::take(&mut self.observed)),
        });
        if let Some(premise) = &premise {
            self.replay.read(premise);
        }
        if premise.is_some() || !self.writes.list().is_empty() || !self.notes.is_empty() {
            let writes = std::mem::take(&mut self.writes).close();
            scope.add_segment(self.position, premise, &writes, std::mem::take(&mut self.notes));
        }
        self.position = self.position.checked_add(2).expect("a run has under 2^31 segments");
        self.view_is_old = true;
        self.generation += 1;
        self.position - 1
    }

    /// For callers that have made a cut.
    fn own_scope(&self) -> Arc<Scope<V>> {
        Arc::clone(self.scope.as_ref().expect("the run has made a cut"))
    }

    /// The scopes whose halt stops this run, innermost first.
    fn scopes(&self) -> impl Iterator<Item = &Arc<Scope<V>>> {
        self.scope.as_ref().or(self.parent.as_ref()).into_iter().flat_map(Scope::lineage)
    }

    fn is_strong(&self) -> bool {
        self.crew.options.ordering == Ordering::Strong
    }
}

impl<V: Value> Drop for Txn<V> {
    fn drop(&mut self) {
        if let Some(scope) = &self.scope {
            scope.close();
        }
    }
}
