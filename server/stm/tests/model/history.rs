//! Strict serializability by search, knowing nothing of versions.

use std::collections::{BTreeMap, HashSet};

/// Keys and their values, `None` for absent.
pub type Entries = Vec<(char, Option<u32>)>;

type State = BTreeMap<char, u32>;

/// A transaction as seen from outside.
#[derive(Debug)]
pub struct Event {
    pub began: u32,
    pub ended: u32,
    pub reads: Entries,
    pub writes: Entries,
}

/// Whether some serial order, in which no event passes one that ended before it began, gives every
/// read what it saw.
pub fn is_strictly_serializable(events: &[Event]) -> bool {
    assert!(events.len() < 128, "the set of placed events has 128 bits");
    search(events, 0, &State::new(), &mut HashSet::new())
}

fn search(
    events: &[Event],
    placed: u128,
    state: &State,
    tried: &mut HashSet<(u128, State)>,
) -> bool {
    let left = || events.iter().enumerate().filter(|(index, _)| placed & (1 << index) == 0);
    let Some(first_end) = left().map(|(_, event)| event.ended).min() else { return true };
    tried.insert((placed, state.clone()))
        && left()
            .filter(|(_, event)| event.began < first_end)
            .filter(|(_, event)| {
                event.reads.iter().all(|(key, saw)| state.get(key) == saw.as_ref())
            })
            .any(|(index, event)| {
                let mut state = state.clone();
                for &(key, value) in &event.writes {
                    match value {
                        Some(value) => state.insert(key, value),
                        None => state.remove(&key),
                    };
                }
                search(events, placed | (1 << index), &state, tried)
            })
}

#[test]
fn write_skew_and_stale_reads_have_no_serial_order() {
    let event = |began, ended, read, write| Event {
        began,
        ended,
        reads: vec![(read, None)],
        writes: vec![(write, Some(1))],
    };
    assert!(is_strictly_serializable(&[event(0, 2, 'a', 'b'), event(1, 3, 'b', 'c')]));
    assert!(!is_strictly_serializable(&[event(0, 2, 'a', 'b'), event(1, 3, 'b', 'a')]));
    assert!(!is_strictly_serializable(&[event(0, 1, 'a', 'b'), event(2, 3, 'b', 'c')]));
}
