//! Whose turn it is, when one commit concerns many waiters.
//!
//! Waiters that saw the same in the same place form a *cohort*, which one comparison settles. The
//! cohorts that a write concerns stand in a *line*. The line gives its *turn* to the most senior
//! waiter whose cohort really differs from the store, and goes on when that waiter is dropped:
//!
//! ```text
//!   a thousand workers saw "job:" empty            one cohort
//!   a job is put                                   it differs, so the first worker wakes
//!   that worker deletes the job, and is dropped    it is empty again, so the others sleep on
//! ```
//!
//! Each line has exactly one waiter that holds its turn; a line with none ends at once. So a commit
//! can ignore a cohort that is in a line already: that will be compared with a later state.

use std::collections::BTreeSet;
use std::task::{Poll, Waker};

use smallvec::SmallVec;

use super::Seniority;
use super::board::{Board, HashMap, Id};
use super::seen::Seen;
use super::target::{Place, Target};
use crate::memory::{Entry, MemoryRef, Path, Snapshot, Value, Version};

/// Names one registration, and orders it among the others.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Rank {
    pub seniority: Seniority,
    serial: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LineId(u64);

/// Each cohort behind the commit that put it there, and its first member as last seen. The commit
/// comes first, or under a stream of writes a senior waiter would keep the others from ever looking.
type Line = BTreeSet<(Version, Rank, Id)>;

struct Cohort<V> {
    seen: Seen<V>,
    /// Never empty.
    members: BTreeSet<Rank>,
    line: Option<LineId>,
}

enum Standing {
    Asleep { cohorts: SmallVec<[Id; 4]>, waker: Option<Waker> },
    HasTurn(LineId),
}

pub(super) struct Lines<V> {
    cohorts: Board<Cohort<V>>,
    /// The cohorts that have entries, which a new waiter may join.
    joinable: HashMap<Place, SmallVec<[Id; 1]>>,
    waiters: HashMap<Rank, Standing>,
    lines: HashMap<LineId, Line>,
    last_serial: u64,
    woken: Vec<Waker>,
}

impl<V> Default for Lines<V> {
    fn default() -> Self {
        let (cohorts, joinable, waiters, lines, woken) = Default::default();
        Self { cohorts, joinable, waiters, lines, last_serial: 0, woken }
    }
}

impl<V: Value> Lines<V> {
    /// Adds a waiter that ran at `version`, and compares with the store what it has entries of.
    pub fn add(
        &mut self,
        sightings: Vec<(Target, Seen<V>)>,
        version: Version,
        seniority: Option<Seniority>,
        memory: &MemoryRef<V>,
    ) -> Rank {
        let serial = self.next_serial();
        let rank = Rank { seniority: seniority.unwrap_or(Seniority(serial)), serial };
        let (mut cohorts, mut comparable) = (SmallVec::new(), SmallVec::<[_; 4]>::new());
        for (target, seen) in sightings {
            if let Some(id) = self.join(&target.place, &seen, rank) {
                cohorts.push(id);
                comparable.push(id);
                continue;
            }
            let place = seen.has_entries().then(|| target.place.clone());
            let id = self.cohorts.add(target, Cohort { seen, members: [rank].into(), line: None });
            cohorts.push(id);
            if let Some(place) = place {
                self.joinable.entry(place).or_default().push(id);
                comparable.push(id);
            }
        }
        self.waiters.insert(rank, Standing::Asleep { cohorts, waker: None });
        if memory.version() != version {
            self.line_up(&comparable, version, memory);
        }
        rank
    }

    /// Says that something has changed of which the waiter has no entries.
    pub fn overtake(&mut self, rank: Rank, memory: &MemoryRef<V>) {
        if let Some(Standing::Asleep { cohorts, .. }) = self.waiters.get(&rank) {
            self.line_up(&cohorts.clone(), memory.version(), memory);
        }
    }

    pub fn committed(&mut self, commit: &Entry<V>, memory: &MemoryRef<V>) {
        let version = Version(commit.version());
        let by_key = |id| {
            let (target, cohort) = self.cohorts.get(id)?;
            (!cohort.seen.includes(version)).then(|| (target.first_write(commit), id))
        };
        let mut written: Vec<_> =
            self.cohorts.written_by(commit).into_iter().filter_map(by_key).collect();
        written.sort_unstable();
        // Waiters for different keys want different things, and need not take turns.
        for same_key in written.chunk_by(|left, right| left.0 == right.0) {
            let ids: SmallVec<[_; 4]> = same_key.iter().map(|(_, id)| *id).collect();
            self.line_up(&ids, version, memory);
        }
    }

    pub fn review_all(&mut self, memory: &MemoryRef<V>) {
        let ids: Vec<_> = self.cohorts.ids().collect();
        self.line_up(&ids, memory.version(), memory);
    }

    pub fn poll_turn(&mut self, rank: Rank, task: &Waker) -> Poll<()> {
        let Some(Standing::Asleep { waker, .. }) = self.waiters.get_mut(&rank) else {
            return Poll::Ready(());
        };
        *waker = Some(task.clone());
        Poll::Pending
    }

    pub fn remove(&mut self, rank: Rank, memory: &MemoryRef<V>) {
        match self.waiters.remove(&rank).expect("a waiter is removed once") {
            Standing::Asleep { cohorts, .. } => self.leave(&cohorts, rank),
            Standing::HasTurn(line) => self.give_turn(line, memory),
        }
    }

    /// The tasks that are to be woken once the lock is released.
    pub fn take_woken(&mut self) -> Vec<Waker> {
        std::mem::take(&mut self.woken)
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    fn join(&mut self, place: &Place, seen: &Seen<V>, rank: Rank) -> Option<Id> {
        let is_alike = |&id: &Id| self.cohorts.get(id).is_some_and(|(_, it)| it.seen == *seen);
        let id = self.joinable.get(place)?.iter().copied().find(is_alike)?;
        self.cohorts.get_mut(id)?.members.insert(rank);
        Some(id)
    }

    fn leave(&mut self, cohorts: &[Id], rank: Rank) {
        for &id in cohorts {
            let members = &mut self.cohorts.get_mut(id).expect("it has a member").members;
            members.remove(&rank);
            if members.is_empty()
                && let Some((Target { place, .. }, _)) = self.cohorts.remove(id)
                && let Some(alike) = self.joinable.get_mut(&place)
            {
                alike.retain(|other| *other != id);
                if alike.is_empty() {
                    self.joinable.remove(&place);
                }
            }
        }
    }

    /// Puts cohorts in the line that one of them is in, or else in a new one.
    fn line_up(&mut self, ids: &[Id], version: Version, memory: &MemoryRef<V>) {
        let existing = ids.iter().find_map(|&id| self.cohorts.get(id)?.1.line);
        let line_id = existing.unwrap_or_else(|| LineId(self.next_serial()));
        let line = self.lines.entry(line_id).or_default();
        for &id in ids {
            if let Some(cohort) = self.cohorts.get_mut(id).filter(|cohort| cohort.line.is_none()) {
                cohort.line = Some(line_id);
                line.insert((version, cohort.first_member(), id));
            }
        }
        if existing.is_none() {
            self.give_turn(line_id, memory);
        }
    }

    /// Wakes the next waiter of a line whose turn is free, or ends the line.
    fn give_turn(&mut self, line_id: LineId, memory: &MemoryRef<V>) {
        let Some(rank) = self.next_in(line_id, memory) else {
            self.lines.remove(&line_id);
            return;
        };
        let asleep = self.waiters.insert(rank, Standing::HasTurn(line_id));
        let Some(Standing::Asleep { cohorts, waker }) = asleep else {
            unreachable!("the members of a cohort are asleep");
        };
        self.leave(&cohorts, rank);
        self.woken.extend(waker);
    }

    fn next_in(&mut self, line_id: LineId, memory: &MemoryRef<V>) -> Option<Rank> {
        // Taken under the lock, so it has every commit that ignored these cohorts.
        let now = Snapshot::new(memory);
        let line = self.lines.get_mut(&line_id).expect("a line outlives its turns");
        loop {
            let (version, listed, id) = line.pop_first()?;
            let Some((target, cohort)) = self.cohorts.get(id) else { continue };
            let first = cohort.first_member();
            if first == listed && cohort.seen.holds(&target.place, &now) {
                Path::WaiterSpared.take();
                self.cohorts.get_mut(id)?.line = None;
                continue;
            }
            line.insert((version, first, id));
            if first == listed {
                return Some(first);
            }
        }
    }
}

impl<V> Cohort<V> {
    fn first_member(&self) -> Rank {
        *self.members.first().expect("a cohort ends with its last member")
    }
}
