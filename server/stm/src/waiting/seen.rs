//! What a waiter saw in a target. It keeps values rather than a snapshot, so it holds back no
//! collection, and a job that is put and taken again leaves the other workers asleep.

use super::target::{Place, Target};
use crate::key::{Key, Probe};
use crate::memory::{Snapshot, Value, Version};

/// The feed's thread compares these entries after each commit to the range, so they must be few.
const MOST_ENTRIES: usize = if cfg!(test) { 2 } else { 128 };
const MOST_ENTRIES_PER_WAITER: usize = 8 * MOST_ENTRIES;

#[derive(PartialEq)]
pub(super) enum Seen<V> {
    /// All that the target held.
    Entries(Vec<(Key, V)>),
    /// Too much to keep. Any write to the target after this version counts as a change.
    AsOf(Version),
}

impl<V: Value> Seen<V> {
    pub fn capture(targets: Vec<Target>, snapshot: &Snapshot<V>) -> Vec<(Target, Self)> {
        let mut room = MOST_ENTRIES_PER_WAITER;
        let capture = |target: Target| {
            // Once its reservation is released, a reserved snapshot cannot tell what it saw.
            let can_keep = target.scatter.is_none() && !snapshot.is_reserved();
            let most = room.min(MOST_ENTRIES);
            let entries = can_keep.then(|| read(&target.place, snapshot, most)).flatten();
            room -= entries.as_ref().map_or(0, Vec::len);
            (target, entries.map_or(Self::AsOf(snapshot.version()), Self::Entries))
        };
        targets.into_iter().map(capture).collect()
    }

    pub fn has_entries(&self) -> bool {
        matches!(self, Self::Entries(_))
    }

    /// Whether the commit `version` is known to be a part of it.
    pub fn includes(&self, version: Version) -> bool {
        matches!(self, Self::AsOf(seen) if version <= *seen)
    }

    /// Whether `place` is known to hold the same `now`.
    pub fn holds(&self, place: &Place, now: &Snapshot<V>) -> bool {
        matches!(self, Self::Entries(seen) if read(place, now, seen.len()).as_ref() == Some(seen))
    }
}

/// What `place` holds, unless that is more than `most` entries.
fn read<V: Value>(place: &Place, snapshot: &Snapshot<V>, most: usize) -> Option<Vec<(Key, V)>> {
    let mut entries = Vec::new();
    match place {
        Place::Key(key) => {
            entries.extend(snapshot.get(Probe::new(key)).map(|it| (key.clone(), it)))
        }
        Place::Range(range) => {
            let mut rest = Some(range.span());
            while let Some(span) = rest.filter(|_| entries.len() <= most) {
                rest = snapshot
                    .offer(&span, false, MOST_ENTRIES, |key, value| {
                        let has_room = entries.len() <= most;
                        entries.extend(has_room.then(|| (Key::new(key), value.clone())));
                        has_room
                    })
                    .1;
            }
        }
    }
    (entries.len() <= most).then_some(entries)
}
