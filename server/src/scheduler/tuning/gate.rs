//! Counts the long transactions in flight, and keeps the store at the setting for that many.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tinedb_packed::Packed;
use tinedb_stm::Store;
use tinedb_tuner::{Allotment, Event, Setting};

pub(crate) struct Gate {
    store: Store<Packed>,
    origin: Instant,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    in_flight: usize,
    /// Whether two have been in flight at once since the last time that none was.
    is_crowded: bool,
    allotment: Allotment,
    /// What the store has. It is set under this lock, so settings reach it in order.
    setting: Setting,
    /// In order of time, since the clock is read under this lock. The tuner empties it each tick.
    events: Vec<(Duration, Event)>,
    is_closed: bool,
}

/// One long transaction in flight.
pub(crate) struct Pass {
    gate: Arc<Gate>,
    outcome: Event,
}

impl Gate {
    pub(super) fn new(store: Store<Packed>, allotment: Allotment) -> Self {
        let setting = allotment.lone_setting();
        store.set_parallelism(setting.top_level, setting.futures_per_txn);
        let state = State {
            in_flight: 0,
            is_crowded: false,
            allotment,
            setting,
            events: Vec::new(),
            is_closed: false,
        };
        Self { store, origin: Instant::now(), state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Everything that goes to `Store::spawn` takes a pass first, or it may find no place.
    pub(crate) fn enter(self: &Arc<Self>) -> Pass {
        self.note(Event::Arrived);
        self.changed.notify_one();
        Pass { gate: Arc::clone(self), outcome: Event::Failed }
    }

    pub(super) fn allot(&self, allotment: Allotment) {
        let mut state = self.state.lock();
        state.allotment = allotment;
        self.apply(&mut state);
    }

    pub(super) fn setting(&self) -> Setting {
        self.state.lock().setting
    }

    /// Swaps the events for an empty list, and gives a time that is after all of them.
    pub(super) fn take_events(&self, empty: &mut Vec<(Duration, Event)>) -> Duration {
        let mut state = self.state.lock();
        std::mem::swap(&mut state.events, empty);
        self.origin.elapsed()
    }

    /// False once it is closed.
    pub(super) fn stays_open(&self, wait_for_event: bool) -> bool {
        let mut state = self.state.lock();
        while wait_for_event && state.events.is_empty() && !state.is_closed {
            self.changed.wait(&mut state);
        }
        !state.is_closed
    }

    pub(super) fn close(&self) {
        self.state.lock().is_closed = true;
        self.changed.notify_one();
    }

    fn note(&self, event: Event) {
        let mut state = self.state.lock();
        if event == Event::Arrived {
            state.in_flight += 1;
        } else {
            state.in_flight -= 1;
        }
        if state.in_flight != 1 {
            state.is_crowded = state.in_flight > 1;
        }
        state.events.push((self.origin.elapsed(), event));
        self.apply(&mut state);
    }

    fn apply(&self, state: &mut State) {
        let State { allotment, in_flight, is_crowded, .. } = *state;
        let setting =
            if is_crowded { allotment.setting(in_flight) } else { allotment.lone_setting() };
        if setting != state.setting {
            state.setting = setting;
            self.store.set_parallelism(setting.top_level, setting.futures_per_txn);
        }
    }
}

impl Pass {
    /// A pass that is only dropped counts as not committed.
    pub(crate) fn leave(mut self, has_committed: bool) {
        if has_committed {
            self.outcome = Event::Committed;
        }
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.gate.note(self.outcome);
    }
}
