//! The futures of one run, from their fork until they are placed.
//!
//! The run's own thread adds parts, but any thread may settle them: the one that finishes a future
//! places it. So nothing waits for an owner that is busy, or that has another run on top of its stack.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use super::readers::Readers;
use super::strong::Unsettled;
use super::throttle::Throttle;
use super::timeline::Timeline;
use super::{
    Crew, Fact, Forked, FutureId, HashMap, Memo, Note, Observed, Outcome, Position, Premise, View,
};
use crate::error::Wait;
use crate::memory::{Value, WriteSet};
use crate::options::Ordering;

pub(crate) struct Scope<V: Value> {
    pub crew: Arc<Crew<V>>,
    /// The scope of the run that encloses this one.
    pub parent: Option<Arc<Scope<V>>>,
    pub(super) timeline: Arc<Timeline<V>>,
    pub(super) state: Mutex<State<V>>,
    /// Whether `state.halt` is set, for descendants that poll without the lock.
    halted: AtomicBool,
}

pub(super) struct State<V: Value> {
    /// The view on which the run as a whole stands.
    pub base: View<V>,
    /// What the settled parts read from `base`.
    pub observed: Observed,
    pub children: Vec<Child<V>>,
    pub by_id: HashMap<FutureId, usize>,
    /// Futures that escaped from descendants.
    pub guests: HashMap<FutureId, Forked<V>>,
    /// How many futures are placed, and how many those forked in turn.
    pub placed: usize,
    pub descendants: usize,
    /// How many children have a memo.
    pub finished: usize,
    /// Under strong ordering, the parts from the first that is not yet placed.
    pub unsettled: VecDeque<Unsettled<V>>,
    pub throttle: Throttle,
    /// Under weak ordering, who read what.
    pub readers: Readers,
    pub is_waiting: bool,
    /// The children before this one were handed out once, or had no need.
    pub next_to_offer: usize,
    /// Children on offer a second time.
    pub retries: VecDeque<usize>,
    pub is_offering: bool,
    pub halt: Option<Halt>,
}

pub(super) struct Child<V: Value> {
    pub future: Forked<V>,
    pub position: Position,
    /// The end of the failed nested transaction in which it was forked, or else `Position::MAX`.
    pub until: Position,
    pub phase: Phase,
    /// Whether its last run began before all that precedes it was placed.
    pub ran_ahead: bool,
    pub was_retried: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Queued,
    Running,
    /// It has a memo, which may be stale.
    Finished,
    /// Its writes are in the timeline, but futures before it may yet make it stale.
    Tentative,
    Placed,
}

/// Why a run must stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Halt {
    /// One of its segments is stale.
    Replay,
    /// The view that it was given is stale, so the enclosing run decides what happens next.
    Abandon,
    /// A future that waits has taken effect in it, so nothing after that counts.
    Wait(Wait),
    Closed,
}

/// How far a future has come, as the scope that forked it knows.
pub(crate) enum Standing<V: Value> {
    Unfinished,
    /// Under weak ordering: it has a memo and waits to be placed.
    Finished(Forked<V>),
    AtFork(Outcome),
    Undone(Forked<V>),
}

/// Where a nested transaction began.
pub(crate) struct Savepoint {
    children: usize,
    parts: usize,
}

impl<V: Value> Child<V> {
    pub fn memo(&self) -> &Arc<Memo<V>> {
        self.future.memo.as_ref().expect("the future has finished")
    }

    pub fn is_undone(&self) -> bool {
        self.until != Position::MAX
    }
}

impl<V: Value> Scope<V> {
    pub fn new(crew: &Arc<Crew<V>>, parent: Option<Arc<Self>>, base: View<V>) -> Arc<Self> {
        let state = Mutex::new(State {
            base,
            observed: Observed::default(),
            children: Vec::new(),
            by_id: HashMap::default(),
            guests: HashMap::default(),
            placed: 0,
            descendants: 0,
            finished: 0,
            unsettled: VecDeque::new(),
            throttle: Throttle::default(),
            readers: Readers::default(),
            is_waiting: false,
            next_to_offer: 0,
            retries: VecDeque::new(),
            is_offering: false,
            halt: None,
        });
        let timeline = Arc::new(Timeline::new());
        Arc::new(Self {
            crew: Arc::clone(crew),
            parent,
            timeline,
            state,
            halted: AtomicBool::new(false),
        })
    }

    /// This scope and those around it, innermost first.
    pub fn lineage(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |scope| scope.parent.as_ref())
    }

    pub(super) fn is_within(self: &Arc<Self>, outer: &Self) -> bool {
        self.lineage().any(|scope| std::ptr::eq(&**scope, outer))
    }

    /// Whether this run or one around it has to stop.
    pub fn is_halted(self: &Arc<Self>) -> bool {
        self.lineage().any(|scope| scope.halted.load(SeqCst))
    }

    pub(super) fn is_strong(&self) -> bool {
        self.crew.options.ordering == Ordering::Strong
    }

    /// All that is now known to come before `position`.
    pub fn view(&self, position: Position) -> View<V> {
        self.view_in(&self.state.lock(), position)
    }

    pub(super) fn view_in(&self, state: &State<V>, position: Position) -> View<V> {
        state.base.under(&self.timeline, position)
    }

    /// Adds a segment of the run's own code. Its writes are visible to later parts at once.
    pub fn add_segment(
        self: &Arc<Self>,
        position: Position,
        premise: Option<Premise<V>>,
        writes: &WriteSet<V>,
        notes: Vec<Note>,
    ) {
        let state = &mut *self.state.lock();
        if !writes.is_empty() || !notes.is_empty() {
            self.timeline.add(position, Position::MAX, false, writes, notes.into_iter());
        }
        match premise {
            Some(premise) if state.unsettled.is_empty() => {
                self.settle_segment(state, position, &premise)
            }
            Some(premise) => state.unsettled.push_back(Unsettled::Segment(position, premise)),
            None => {}
        }
    }

    /// Adds a future, and returns how many parts are unsettled.
    pub fn add_future(self: &Arc<Self>, position: Position, future: Forked<V>) -> usize {
        let state = &mut *self.state.lock();
        let index = state.children.len();
        // Behind unplaced futures a memo cannot be judged yet, but one that another transaction has
        // overtaken may as well run again now, in parallel with them.
        let is_next = self.is_strong() && state.unsettled.is_empty();
        let reusable = future.memo.as_ref().is_some_and(|memo| {
            is_next || !state.base.has_overtaken(&memo.premise.view, &memo.premise.observed)
        });
        let phase = if reusable { Phase::Finished } else { Phase::Queued };
        state.by_id.insert(future.name.id, index);
        state.finished += usize::from(future.memo.is_some());
        state.children.push(Child {
            future,
            position,
            until: Position::MAX,
            phase,
            ran_ahead: false,
            was_retried: false,
        });
        if self.is_strong() {
            state.unsettled.push_back(Unsettled::Future(index));
            self.advance(state);
        }
        self.announce(state);
        state.unsettled.len()
    }

    /// `None` if this run did not fork the future.
    pub fn standing(&self, id: FutureId) -> Option<Standing<V>> {
        let state = self.state.lock();
        let child = &state.children[*state.by_id.get(&id)?];
        Some(match child.phase {
            _ if child.is_undone() => Standing::Undone(child.future.clone()),
            Phase::Placed | Phase::Tentative => Standing::AtFork(child.memo().outcome.clone()),
            Phase::Finished if !self.is_strong() => Standing::Finished(child.future.clone()),
            _ => Standing::Unfinished,
        })
    }

    /// Whether there is no point in waiting for the future any longer.
    pub fn has_finished(&self, id: FutureId) -> bool {
        !matches!(self.standing(id), Some(Standing::Unfinished))
    }

    /// How many of the run's futures have finished at least once.
    pub fn finished(&self) -> usize {
        self.state.lock().finished
    }

    /// How many futures the run has forked, descendants included: those placed, and all known.
    pub fn futures(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.placed + state.descendants, state.children.len() + state.descendants)
    }

    /// Moves the run onto the futures that enclosing runs have placed since it began, or halts it if
    /// they changed what it read.
    pub fn refresh_base(self: &Arc<Self>) {
        let state = &mut *self.state.lock();
        // The limit on helpers may have risen since the futures were forked.
        self.offer(state);
        if self.parent.is_some() && state.halt.is_none() {
            let base = state.base.refreshed();
            if base.agrees_with(&state.base, &state.observed) {
                state.base = base;
            } else {
                self.halt_in(state, Halt::Abandon);
            }
        }
    }

    pub fn savepoint(&self) -> Savepoint {
        Savepoint { children: self.state.lock().children.len(), parts: self.timeline.read().len() }
    }

    /// Undoes the parts from `from` up to `until`, also the futures among them that are still running.
    pub fn roll_back(&self, savepoint: &Savepoint, from: Position, until: Position) {
        let mut state = self.state.lock();
        let mut notes = Vec::new();
        for child in state.children[savepoint.children..].iter_mut().filter(|c| !c.is_undone()) {
            child.until = until;
            notes.push(Note { name: child.future.name.clone(), fact: Fact::Undone });
        }
        self.timeline.undo(savepoint.parts, from, until);
        // Under strong ordering a future that has not taken effect by some point never will.
        if !self.is_strong() && !notes.is_empty() {
            self.timeline.add(
                until - 1,
                Position::MAX,
                false,
                &WriteSet::default(),
                notes.into_iter(),
            );
        }
    }

    pub(super) fn halt_in(&self, state: &mut State<V>, halt: Halt) {
        state.halt.get_or_insert(halt);
        self.halted.store(true, SeqCst);
        self.crew.signal.notify();
    }

    pub fn halted_for(&self) -> Option<Halt> {
        self.state.lock().halt
    }

    /// The view on which the run stands, and all that its settled parts read there.
    pub fn take_premise(&self) -> (View<V>, Observed) {
        let state = &mut *self.state.lock();
        (state.base.clone(), std::mem::take(&mut state.observed))
    }

    /// Ends the run, which stops its futures, and returns them in the order forked.
    pub fn close(&self) -> Vec<Forked<V>> {
        let state = &mut *self.state.lock();
        self.halt_in(state, Halt::Closed);
        self.stop_offering(state);
        state.by_id.clear();
        state.unsettled.clear();
        std::mem::take(&mut state.children).into_iter().map(|child| child.future).collect()
    }
}
