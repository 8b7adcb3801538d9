//! Which future a fork's `id` names.
//!
//! A list of operations can join its own earlier forks, the earlier forks of the lists around it,
//! and the forks made inside any fork that it has joined. A new future is handed only the futures
//! that its operations name, so forking costs the same however many ids there are.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use tinedb_proto::{Error, Op, Text, Value, quote};
use tinedb_stm::Future;

use super::tally::Tally;

pub(super) type Fork = Future<Forked>;

/// The futures that a fork takes from the lists around it, sorted by id.
pub(super) type Captured = Vec<(Text, Fork)>;

/// What a fork gives to whoever joins it.
#[derive(Clone)]
pub(super) struct Forked {
    pub(super) results: Value,
    pub(super) tally: Tally,
    /// The forks that it made itself, if any.
    pub(super) escaping: Option<Arc<HashMap<Text, Fork>>>,
}

/// The ids that one future, or the top level of a transaction, can join.
#[derive(Default)]
pub(crate) struct Forks {
    own: HashMap<Text, Fork>,
    /// Those of joined forks; `None` where two of them used the same id.
    escaped: HashMap<Text, Option<Fork>>,
    /// Not yet entered in `escaped`, since few requests ever look there. By address, so that
    /// joining a fork again adds nothing.
    unopened: HashMap<usize, Arc<HashMap<Text, Fork>>>,
}

impl Forks {
    pub(super) fn check_unused(&self, id: &Text) -> Result<(), Error> {
        if self.own.contains_key(id) {
            let message = format!("an earlier fork has the id {}; give each its own", quote(id));
            return Err(Error::bad_request(message));
        }
        Ok(())
    }

    pub(super) fn add(&mut self, id: Text, fork: Fork) {
        self.own.insert(id, fork);
    }

    pub(super) fn add_escaping(&mut self, joined: &Forked) {
        if let Some(forks) = &joined.escaping {
            self.unopened.insert(Arc::as_ptr(forks).addr(), Arc::clone(forks));
        }
    }

    pub(super) fn into_escaping(self) -> Option<Arc<HashMap<Text, Fork>>> {
        (!self.own.is_empty()).then(|| Arc::new(self.own))
    }

    pub(super) fn find(&mut self, id: &Text, captured: &Captured) -> Result<Fork, Error> {
        match self.look_up(id, captured) {
            Some(Some(fork)) => Ok(fork),
            Some(None) => Err(Error::bad_request(format!(
                "several of the forks joined so far made a fork {}; give each its own id",
                quote(id)
            ))),
            None => Err(Error::bad_request(format!(
                "no fork has the id {} here; a join can name an earlier fork of its own list or \
                 of an enclosing one, or a fork made inside one that it has joined",
                quote(id)
            ))),
        }
    }

    /// The futures that a fork of `ops` may join.
    pub(super) fn capture(&mut self, ops: &[Op], captured: &Captured) -> Captured {
        let mut ids = Vec::new();
        joined_ids(ops, &mut ids);
        ids.sort_unstable();
        ids.dedup();
        ids.into_iter().filter_map(|id| Some((id.clone(), self.look_up(id, captured)??))).collect()
    }

    /// `Some(None)` if the id is ambiguous.
    fn look_up(&mut self, id: &Text, captured: &Captured) -> Option<Option<Fork>> {
        let from_outside = || {
            let index = captured.binary_search_by(|(other, _)| other.cmp(id)).ok()?;
            Some(&captured[index].1)
        };
        if let Some(fork) = self.own.get(id).or_else(from_outside) {
            return Some(Some(fork.clone()));
        }
        for forks in std::mem::take(&mut self.unopened).into_values() {
            for (id, fork) in forks.iter() {
                match self.escaped.entry(id.clone()) {
                    Entry::Vacant(entry) => _ = entry.insert(Some(fork.clone())),
                    Entry::Occupied(entry) if entry.get().as_ref() == Some(fork) => {}
                    Entry::Occupied(mut entry) => _ = entry.insert(None),
                }
            }
        }
        self.escaped.get(id).cloned()
    }
}

fn joined_ids<'o>(ops: &'o [Op], ids: &mut Vec<&'o Text>) {
    for op in ops {
        match op {
            Op::Join { id } => ids.push(id),
            Op::Fork { ops, .. } | Op::Try { ops } => joined_ids(ops, ids),
            _ => {}
        }
    }
}
