//! Summing up a finished run for the run around it.

use super::merge::merge;
use super::{Effects, Fact, Name, Note, Outcome, Position, Scope};
use crate::error::Error;
use crate::memory::{Value, WriteSet};

impl<V: Value> Scope<V> {
    /// The net effects of the parts before `end`. A run that failed keeps only the fact of its joins.
    pub fn effects(&self, end: Position, succeeded: bool) -> Effects<V> {
        let state = self.state.lock();
        let timeline = self.timeline.read();
        let horizon = timeline.horizon(end);
        let (mut notes, mut escaped) = (Vec::new(), Vec::new());

        // Nothing reads the notes of the top level. Below it, dropping those that can no longer
        // matter keeps a deep tree of futures from copying every note at every level.
        let matters = |note: &Note| {
            let is_for_joiners =
                matches!(note.fact, Fact::Done(Outcome::Returned(_)) | Fact::Undone);
            self.parent.is_some() && (!is_for_joiners || note.name.has_handles())
        };
        for name in timeline.noted_futures(matters) {
            let status = timeline.status(name.id, horizon);
            let is_inner = status.done.is_some()
                || status.escaped
                || status.undone
                || state.by_id.contains_key(&name.id);
            if is_inner && (!succeeded || (status.joined.is_some() && !name.has_handles())) {
                continue;
            }
            let mut add = |fact| notes.push(Note { name: name.clone(), fact });
            if let Some(outcome) = status.done {
                add(Fact::Done(outcome.clone()));
            }
            if status.undone {
                add(Fact::Undone);
            }
            if let Some(outcome) = status.joined {
                add(Fact::Joined(outcome.clone()));
            } else if status.escaped {
                add(Fact::Escaped);
                escaped.push(state.guests[&name.id].clone());
            }
        }
        let futures = state.children.len() + state.descendants;
        let sole =
            if succeeded { timeline.sole_writes(horizon) } else { Some(WriteSet::default()) };
        let sources = if sole.is_none() { timeline.sources(horizon) } else { Vec::new() };
        drop((timeline, state));
        let writes = sole.unwrap_or_else(|| merge(sources, &self.crew));
        Effects { writes, notes, escaped, futures }
    }

    /// The futures before `end` that escaped and that nobody has joined.
    pub fn unjoined_escapes(&self, end: Position) -> Vec<Name> {
        let timeline = self.timeline.read();
        let names = timeline.noted_futures(|note| matches!(note.fact, Fact::Escaped)).into_iter();
        let is_unjoined = |name: &&Name| {
            let status = timeline.status(name.id, timeline.horizon(end));
            status.escaped && status.joined.is_none()
        };
        names.filter(is_unjoined).cloned().collect()
    }

    /// The first failure before `end` that no join has raised.
    pub fn unjoined_failure(&self, end: Position) -> Option<Error> {
        let timeline = self.timeline.read();
        let names =
            timeline.noted_futures(|note| matches!(note.fact, Fact::Done(Outcome::Failed(_))));
        names.into_iter().find_map(|name| {
            let status = timeline.status(name.id, timeline.horizon(end));
            status.done.filter(|_| status.joined.is_none())?.failure().cloned()
        })
    }
}
