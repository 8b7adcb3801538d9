//! Playing a script on a `Memory`, the way that the engine's top level does.

use std::ops::Bound::Included;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use shuttle::thread::JoinHandle;

use crate::history::{Entries, Event, is_strictly_serializable};
use crate::key::{HashedKey, Key, Probe};
use crate::memory::{
    Claim, Intent, Memory, MemoryRef, Path, Proposal, Reads, Refusal, Reservation, Snapshot, Write,
    WriteSet, Writes,
};
use crate::range::Span;
use crate::script::{Aside, Mode, Read, Script, Step, txn};
use crate::token::Token;

const ALL_KEYS: RangeInclusive<char> = 'a'..='z';
/// Small, so that commits get in between the batches of a scan.
const SCAN_BATCH: usize = 2;

/// How often the paths that a test is about were taken.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub conflicts: u64,
    pub backdated: u64,
    pub waits: u64,
    /// The bits of the engine's own rare paths.
    pub paths: u32,
}

/// The test's own records. Their lock is no step, and is never held across one.
#[derive(Default)]
struct Log {
    ticks: u32,
    events: Vec<Event>,
    threads: Vec<JoinHandle<()>>,
    tally: Tally,
}

#[derive(Clone)]
struct World {
    memory: MemoryRef<Token>,
    log: Arc<Mutex<Log>>,
}

/// Plays `script`, checks all that can be checked, and adds to `tally`.
pub fn play(script: &Script, backdating: bool, tally: Tally) -> Tally {
    let log = Arc::new(Mutex::new(Log { tally, ..Log::default() }));
    let world = World { memory: MemoryRef::new(&Arc::new(Memory::new(backdating))), log };
    world.transact(script);
    for thread in std::iter::from_fn(|| world.log().threads.pop()) {
        thread.join().unwrap();
    }
    world.check_at_rest();
    let Log { events, tally, .. } = std::mem::take(&mut *world.log());
    if !is_strictly_serializable(&events) {
        let lines: Vec<_> = events.iter().map(|event| format!("{event:?}")).collect();
        panic!("not strictly serializable:\n{}\nfrom {script:?}", lines.join("\n"));
    }
    drop(world);
    assert_eq!(Token::alive(), 0, "values leaked or were freed twice");
    Tally { paths: tally.paths | Path::taken_here(), ..tally }
}

impl World {
    fn check_at_rest(&self) {
        assert!(!self.memory.collect(), "a box stays extended with no snapshot running");
        let keys: String = ALL_KEYS.collect();
        self.transact(&txn().scan(ALL_KEYS).get(&keys));
        let snapshot = Snapshot::new(&self.memory);
        let present = ALL_KEYS.filter(|&key| snapshot.get(hashed(key).probe()).is_some()).count();
        assert_eq!(snapshot.count_boxes(&span(ALL_KEYS)), present, "deleted keys keep their boxes");
        assert_eq!((self.memory.live_keys(), self.memory.old_versions()), (present as u64, 0));
    }

    fn transact(&self, script: &Script) {
        // A script with only asides takes no snapshot, which would hold back the collector.
        if let Some(asides) = script.steps.iter().map(Step::as_aside).collect::<Option<Vec<_>>>() {
            return asides.into_iter().for_each(|aside| self.step_aside(aside));
        }
        let (reads, writes) = self.plan(script);
        let reserve = |expected: &Reads| {
            let intent = Intent { writes: writes.clone(), late_keys: Vec::new() };
            let mut reservation = Reservation::new(&self.memory, expected, Arc::new(intent));
            std::iter::from_fn(|| reservation.next_ahead()).for_each(|older| self.wait_for(&older));
            reservation
        };
        let mut reservation = match script.mode {
            Mode::Optimistic | Mode::Ticketed => None,
            Mode::Reserved => Some(reserve(&reads)),
            Mode::Claiming => Some(reserve(&Reads::default())),
        };
        let (mut earlier, mut follower) = (None, None);
        for attempt in 1.. {
            if attempt > 2 && reservation.is_none() {
                reservation = Some(reserve(&reads));
            }
            let began = self.tick();
            let mut snapshot = match &reservation {
                Some(reservation) => Snapshot::reserved(&self.memory, reservation.claim()),
                None => Snapshot::new(&self.memory),
            };
            match follower {
                None => follower = script.follows.then(|| snapshot.follow()),
                Some(_) => snapshot.read_trail(),
            }
            let seen = self.perform(script, &snapshot, earlier.take());
            if script.mode == Mode::Ticketed && reservation.is_none() {
                reservation = Some(reserve(&reads));
            }
            let committed =
                self.commit(&snapshot, &reads, &writes, &mut reservation, script.follows);
            // An attempt that loses must have seen a consistent state too, unless it was told not.
            if committed || !snapshot.is_reserved() {
                let writes = writes.iter().filter(|_| committed).map(entry_of).collect();
                self.record(began, seen.concat(), writes);
            }
            if committed {
                return;
            }
            assert!(!reads.is_empty(), "a transaction that read nothing had a conflict");
            self.log().tally.conflicts += 1;
            earlier = Some((snapshot, seen));
        }
    }

    fn plan(&self, script: &Script) -> (Reads, WriteSet<Token>) {
        let (mut reads, mut writes) = (Reads::default(), Writes::default());
        let mut write = |key, value| _ = writes.set(hashed(key).probe(), value);
        for step in &script.steps {
            match step {
                Step::Read(Read::Key(key)) => reads.push_key(hashed(*key).probe()),
                Step::Read(read) => _ = reads.push_span(span(read.keys())),
                Step::Put(key) => write(*key, Some(Token::new(self.tick()))),
                Step::Delete(key) => write(*key, None),
                Step::Aside(_) => {}
            }
        }
        (reads, writes.close())
    }

    /// Returns what each read saw. A repair keeps the reads of the earlier attempt that still hold.
    fn perform(
        &self,
        script: &Script,
        snapshot: &Snapshot<Token>,
        earlier: Option<(Snapshot<Token>, Vec<Entries>)>,
    ) -> Vec<Entries> {
        let mut seen = Vec::new();
        for step in &script.steps {
            match (step, &earlier) {
                (Step::Read(read), Some((older, saw))) if still_holds(read, snapshot, older) => {
                    seen.push(saw[seen.len()].clone());
                }
                (Step::Read(read), _) => seen.push(look(read, snapshot)),
                (Step::Aside(aside), None) => self.step_aside(aside),
                _ => {}
            }
        }
        seen
    }

    fn step_aside(&self, aside: &Aside) {
        match aside {
            Aside::Collect => _ = self.memory.collect(),
            Aside::Peek(key) => {
                let began = self.tick();
                let value = self.memory.get(hashed(*key).probe());
                self.record(began, vec![(*key, value.map(|token| token.number))], Vec::new());
            }
            Aside::Run(script) => self.transact(script),
            Aside::Spawn(script) => {
                let (world, script) = (self.clone(), script.clone());
                let thread = shuttle::thread::spawn(move || world.transact(&script));
                self.log().threads.push(thread);
            }
        }
    }

    fn commit(
        &self,
        snapshot: &Snapshot<Token>,
        reads: &Reads,
        writes: &WriteSet<Token>,
        reservation: &mut Option<Reservation<Token>>,
        is_following: bool,
    ) -> bool {
        if writes.is_empty() {
            return !snapshot.is_broken();
        }
        let late_writes = &|_| Vec::new();
        loop {
            let own = reservation.as_ref();
            let proposal = Proposal {
                snapshot,
                reads,
                writes,
                late_writes,
                reservation: own,
                is_following,
                may_help_large: true,
                has_read_deadline: false,
            };
            match self.memory.commit(&proposal) {
                Ok(receipt) => {
                    self.log().tally.backdated += u64::from(receipt.backdated);
                    if let Some(duty) = receipt.write_back {
                        *reservation = None;
                        let helper = shuttle::thread::spawn(duty.job());
                        self.log().threads.push(helper);
                        duty.job()();
                    }
                    return true;
                }
                Err(Refusal::Conflict) => return false,
                Err(Refusal::Reserved(older)) => self.wait_for(&older),
                Err(Refusal::BacklogAhead) => while self.memory.help_any_backlog() {},
                Err(Refusal::Unwritable) => unreachable!("there is no log"),
            }
        }
    }

    fn wait_for(&self, claim: &Claim) {
        self.log().tally.waits += 1;
        while !claim.is_released() {
            claim.wait(Duration::MAX);
        }
    }

    fn record(&self, began: u32, reads: Entries, writes: Entries) {
        let ended = self.tick();
        self.log().events.push(Event { began, ended, reads, writes });
    }

    fn tick(&self) -> u32 {
        let mut log = self.log();
        log.ticks += 1;
        log.ticks
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap()
    }
}

fn look(read: &Read, snapshot: &Snapshot<Token>) -> Entries {
    let reverse = match *read {
        Read::Key(key) => {
            return vec![(key, snapshot.get(hashed(key).probe()).map(|token| token.number))];
        }
        Read::Span { reverse, .. } => reverse,
    };
    let (mut found, mut rest) = (Vec::new(), Some(span(read.keys())));
    while let Some(span) = rest {
        rest = snapshot.fetch(&span, reverse, SCAN_BATCH, &mut found);
    }
    assert!(found.is_sorted_by(|a, b| if reverse { a.0 > b.0 } else { a.0 < b.0 }));
    let value = |key| found.iter().find(|(found, _)| found[0] == key as u8);
    read.keys().map(|key| (key, value(key).map(|(_, token)| token.number))).collect()
}

fn still_holds(read: &Read, snapshot: &Snapshot<Token>, older: &Snapshot<Token>) -> bool {
    match read {
        Read::Key(key) => snapshot.key_is_as_in(older, hashed(*key).probe()),
        Read::Span { .. } => snapshot.span_is_as_in(older, &span(read.keys())),
    }
}

fn hashed(key: char) -> HashedKey {
    Probe::new(&[key as u8]).to_owned()
}

fn span(keys: RangeInclusive<char>) -> Span {
    let bound = |key: &char| Included(Key::new([*key as u8]));
    Span { low: bound(keys.start()), high: bound(keys.end()) }
}

fn entry_of(write: &Write<Token>) -> (char, Option<u32>) {
    (write.key.key[0].into(), write.value.as_ref().map(|token| token.number))
}
