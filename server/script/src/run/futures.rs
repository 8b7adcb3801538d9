//! The futures that a run holds and forks.

use std::hash::Hash;

use foldhash::HashMap;
use tinedb_stm::Future;

use crate::Context;
use crate::output::Transcript;
use crate::parcel::Parcel;

/// The futures that a run holds. Luau gets only their positions, so that the engine's handles are
/// dropped when the run ends, not when the collector gets to them.
#[derive(Default)]
pub(crate) struct Futures {
    handles: Vec<Future<Parcel>>,
    /// The addresses of the long lists that `txn.join_any` has checked.
    pub(crate) checked_lists: std::collections::BTreeSet<usize>,
    /// How often the run has forked or detached each function with each list of arguments, by their hash.
    repeats: Option<HashMap<u64, u64>>,
    /// What the run has printed, with its forks among the lines. `None` if it cannot print.
    pub(super) transcript: Option<Transcript>,
}

impl Futures {
    /// Keeps `future` until the run ends, and gives its position.
    pub(crate) fn hold(&mut self, future: Future<Parcel>) -> usize {
        self.handles.push(future);
        self.handles.len() - 1
    }

    pub(crate) fn get(&self, position: usize) -> Option<&Future<Parcel>> {
        self.handles.get(position)
    }

    /// The context of the next future that runs `work`.
    ///
    /// Its seed depends on what it runs, not on how many futures came before it, so a replay that
    /// forks one more or one fewer still reuses the rest. Forking the same twice gives two seeds.
    pub(crate) fn next_context(&mut self, parent: &Context, work: impl Hash) -> Context {
        let digest = parent.derive_seed(work);
        let repeats = self.repeats.get_or_insert_default().entry(digest).or_default();
        *repeats += 1;
        let seed = parent.derive_seed((digest, *repeats));
        self.note_forks([seed]);
        parent.with_seed(seed)
    }

    /// Says that what the futures with these seeds print belongs here, in this order.
    pub(crate) fn note_forks(&mut self, seeds: impl IntoIterator<Item = u64>) {
        if let Some(transcript) = &mut self.transcript {
            seeds.into_iter().for_each(|seed| transcript.add_fork(seed));
        }
    }
}
