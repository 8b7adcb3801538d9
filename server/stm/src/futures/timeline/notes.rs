//! A timeline's notes, by future.

use super::{Contents, Horizon};
use crate::futures::{FutureId, HashMap, Name, Outcome};
use crate::memory::Value;

/// A fact about a future. Notes travel with writes, so that a run that joins a future of another run
/// is ordered, validated and undone like one that reads a key.
#[derive(Clone)]
pub(crate) struct Note {
    pub name: Name,
    pub fact: Fact,
}

#[derive(Clone)]
pub(crate) enum Fact {
    /// It took effect at its fork.
    Done(Outcome),
    /// It outlived its parent unplaced, and will take effect at its first join.
    Escaped,
    /// It took effect at this join, or this join raised its failure. No rollback takes this back.
    Joined(Outcome),
    /// Under weak ordering: it was forked in a nested transaction that failed, so nobody may join it.
    Undone,
}

/// What the notes that a horizon sees say about one future.
#[derive(Default)]
pub(in crate::futures) struct Status<'a> {
    pub done: Option<&'a Outcome>,
    pub escaped: bool,
    pub joined: Option<&'a Outcome>,
    pub undone: bool,
}

impl<V: Value> Contents<V> {
    pub fn has_notes(&self, id: FutureId) -> bool {
        self.notes_by_future.contains_key(&id)
    }

    pub fn status(&self, id: FutureId, horizon: Horizon) -> Status<'_> {
        let mut status = Status::default();
        for &index in self.notes_by_future.get(&id).into_iter().flatten() {
            let (part, note) = &self.notes[index as usize];
            let before = *part < horizon.parts && self.parts.position(*part) < horizon.position;
            match &note.fact {
                Fact::Joined(outcome) if before => status.joined = Some(outcome),
                Fact::Undone if before => status.undone = true,
                Fact::Done(outcome) if self.parts.is_visible(*part, horizon) => {
                    status.done = Some(outcome)
                }
                Fact::Escaped if self.parts.is_visible(*part, horizon) => status.escaped = true,
                _ => {}
            }
        }
        status
    }

    /// The futures that pass `wanted` and have notes here, in the program order of their first notes.
    pub fn noted_futures(&self, wanted: impl Fn(&Note) -> bool) -> Vec<&Name> {
        let mut notes: Vec<_> = self.notes.iter().filter(|(_, note)| wanted(note)).collect();
        notes.sort_by_key(|(part, _)| self.parts.position(*part));
        let mut seen = HashMap::default();
        notes
            .into_iter()
            .map(|(_, note)| &note.name)
            .filter(|name| seen.insert(name.id, ()).is_none())
            .collect()
    }

    pub(super) fn add_note(&mut self, part: u32, note: Note) {
        let known = self.notes_by_future.entry(note.name.id).or_default();
        let position = self.parts.position(part);
        let repeats = |&index: &u32| {
            let (part, earlier) = &self.notes[index as usize];
            matches!(earlier.fact, Fact::Joined(_)) && self.parts.position(*part) <= position
        };
        if !(matches!(note.fact, Fact::Joined(_)) && known.iter().any(repeats)) {
            known.push(self.notes.len() as u32);
            self.notes.push((part, note));
        }
    }
}
