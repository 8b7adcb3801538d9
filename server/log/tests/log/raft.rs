//! A node's log and snapshots, with a crash or a failure at every step of the file layer.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use tinedb_log::raft::{Change, RaftLog, Snapshots};

use crate::simulation::Simulation;

const SEGMENT_BYTES: u64 = 1500;
const VOTE: u64 = 0;

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    entries: BTreeMap<u64, Vec<u8>>,
    vote: Option<Vec<u8>>,
}

impl Model {
    fn apply(&mut self, change: &Change) {
        match change.clone() {
            Change::Append { index, entry } => drop(self.entries.insert(index, entry)),
            Change::Cut { from } => self.entries.retain(|&index, _| index < from),
            Change::Purge { below } => self.entries.retain(|&index, _| index >= below),
            Change::Note { bytes, .. } => self.vote = Some(bytes),
            _ => unreachable!(),
        }
    }

    fn of(log: &RaftLog) -> Self {
        let entries = log.read(0..u64::MAX, usize::MAX).unwrap();
        let indexes = (0..=log.last_index().unwrap_or(0)).rev();
        let entries = indexes.zip(entries.into_iter().rev()).collect();
        Self { entries, vote: log.note(VOTE).map(<[u8]>::to_vec) }
    }
}

/// Groups of appends, votes, cuts and purges.
fn script() -> Vec<Vec<Change>> {
    let (mut random, mut first, mut end) = (Rng::with_seed(7), 0, 0);
    let mut change = |round: u64| match random.u8(..10) {
        0 | 1 => Change::Note { slot: VOTE, bytes: round.to_le_bytes().into() },
        2 if first < end => {
            end = random.u64(first..end);
            Change::Cut { from: end }
        }
        3 => {
            first = random.u64(first..=end);
            Change::Purge { below: first }
        }
        _ => {
            end += 1;
            Change::Append { index: end - 1, entry: vec![random.u8(1..); random.usize(..700)] }
        }
    };
    (0..30).map(|round| (0..=round % 3).map(|_| change(round)).collect()).collect()
}

fn open(folder: &Simulation) -> tinedb_log::Result<RaftLog> {
    RaftLog::open(Arc::new(folder.clone()), SEGMENT_BYTES)
}

/// Runs the script until a write has failed `tries` times. Gives the states that a restart may find.
fn run(folder: &Simulation, tries: usize) -> Vec<Model> {
    let mut model = Model::default();
    let Some(mut log) = (0..tries).find_map(|_| open(folder).ok()) else { return vec![model] };
    for group in script() {
        let is_written = (0..tries).any(|_| log.write(&group).is_ok());
        let mut states = vec![model.clone()];
        for change in &group {
            model.apply(change);
            states.push(model.clone());
        }
        if !is_written {
            assert_eq!(Model::of(&log), states[0]);
            return states;
        }
        assert_eq!(Model::of(&log), model);
    }
    vec![model]
}

fn count_steps() -> usize {
    let folder = Simulation::default();
    run(&folder, 1);
    let names: Vec<_> = folder.files().into_keys().collect();
    assert!(!names[0].ends_with("00.log"), "no segment was removed: {names:?}");
    folder.state().steps
}

#[test]
fn a_crash_at_any_step_keeps_votes_appends_cuts_and_purges() {
    for step in 0..=count_steps() {
        let folder = Simulation::default();
        folder.state().failing = step..usize::MAX;
        let allowed = run(&folder, 1);
        let cuts = (0..8).map(|seed| folder.after_power_cut(seed));
        for crashed in cuts.chain([folder.after_kill()]) {
            let mut log = open(&crashed).unwrap_or_else(|error| panic!("step {step}: {error}"));
            let mut found = Model::of(&log);
            assert!(allowed.contains(&found), "step {step}");
            assert_eq!(
                Model::of(&open(&crashed.after_power_cut(1)).unwrap()),
                found,
                "step {step}"
            );

            let vote = Change::Note { slot: VOTE, bytes: b"later".into() };
            found.apply(&vote);
            log.write(&[vote]).unwrap();
            assert_eq!(
                Model::of(&open(&crashed.after_power_cut(2)).unwrap()),
                found,
                "step {step}"
            );
        }
    }
}

#[test]
fn a_write_that_failed_can_be_made_again() {
    let whole = run(&Simulation::default(), 1);
    for (step, failures) in (0..count_steps()).flat_map(|step| [(step, 1), (step, 3)]) {
        let folder = Simulation::default();
        folder.state().failing = step..step + failures;
        assert_eq!(run(&folder, 4), whole, "step {step}");
        assert_eq!(Model::of(&open(&folder.after_power_cut(0)).unwrap()), whole[0], "step {step}");
    }
}

#[test]
fn a_missing_or_damaged_segment_is_refused() {
    let folder = Simulation::default();
    let mut log = open(&folder).unwrap();
    for index in 0..9 {
        log.write(&[Change::Append { index, entry: vec![1; 600] }]).unwrap();
    }
    assert_eq!(log.read(2..9, 1000).unwrap().len(), 2);
    let names: Vec<_> = folder.files().into_keys().collect();
    for name in &names[..2] {
        let (mut missing, mut damaged) = (folder.files(), folder.files());
        missing.remove(name);
        damaged.get_mut(name).unwrap()[300] ^= 1;
        for (files, words) in [(missing, "is missing"), (damaged, "checksum")] {
            let error = open(&Simulation::holding(files)).err().unwrap().to_string();
            assert!(error.contains(words), "{error}");
        }
    }
}

fn chunks(entries: u64) -> Vec<Vec<u8>> {
    (1..4).map(|chunk| vec![entries as u8; 400 * chunk]).collect()
}

fn newest(folder: &Simulation) -> tinedb_log::Result<Vec<Vec<u8>>> {
    let Some(mut reader) = Snapshots::open(Arc::new(folder.clone()))?.newest()? else {
        return Ok(Vec::new());
    };
    std::iter::from_fn(|| reader.next_chunk().transpose()).collect()
}

#[test]
fn a_crash_at_any_step_leaves_the_last_snapshot_or_the_next_whole() {
    for step in 0.. {
        let folder = Simulation::default();
        let snapshots = Snapshots::open(Arc::new(folder.clone())).unwrap();
        folder.state().failing = step..usize::MAX;
        let write = |entries| {
            let mut writer = snapshots.begin(entries)?;
            chunks(entries).iter().try_for_each(|chunk| writer.add(chunk))?;
            writer.seal().and_then(|_| writer.publish())
        };
        let published = (1..=3).take_while(|&entries| write(entries).is_ok()).count() as u64;
        let last = if published == 0 { Vec::new() } else { chunks(published) };
        for crashed in (0..8).map(|seed| folder.after_power_cut(seed)).chain([folder.after_kill()])
        {
            let found = newest(&crashed).unwrap();
            assert!(found == last || found == chunks(published + 1), "step {step}");
        }
        if folder.state().steps <= step {
            let mut files = folder.files();
            assert_eq!((published, files.len()), (3, 1));
            files.values_mut().for_each(|bytes| bytes.truncate(bytes.len() - 24));
            assert!(newest(&Simulation::holding(files)).is_err(), "a snapshot without its end");
            break;
        }
    }
}
