//! Torn tails are recovered. Damage is refused, and the folder stays as it is.

use proptest::prelude::*;
use proptest::sample::Index;
use tinedb_log::{Error, FORMAT, Options};

use crate::history::{History, Promises, options, recover};
use crate::simulation::{Files, Simulation};

const FIRST: &str = "00000000000000000000.log";
const FILE_HEADER_BYTES: usize = 32;
const MARK_BYTES: usize = 24;

/// One segment that was never closed, and the offset at which each commit's record ends.
fn segment(sync_on_append: bool) -> (Vec<u8>, Vec<(usize, u64)>, Promises) {
    let folder = Simulation::default();
    let mut history = History::open(&folder, &options(sync_on_append, u64::MAX)).unwrap();
    let mut ends = vec![(FILE_HEADER_BYTES, 0)];
    for round in 0..6 {
        // A key may be any bytes. This one holds the log's own records, valid checksums and all.
        let key = if round % 3 == 2 { folder.files()[FIRST][..160].to_vec() } else { vec![round] };
        let value = if round % 2 == 1 { "\0".repeat(1030) } else { "text".into() };
        history.append(&[vec![(key, Some(value.into()))]]).unwrap();
        ends.push((folder.files()[FIRST].len() - MARK_BYTES, history.log.version()));
    }
    (folder.files().remove(FIRST).unwrap(), ends, history.promises)
}

/// A checkpoint and several segments.
fn folder() -> (Files, Promises) {
    let folder = Simulation::default();
    let mut history = History::open(&folder, &options(true, 1000)).unwrap();
    (0..4).for_each(|_| history.append_random().unwrap());
    history.checkpoint().unwrap();
    while folder.files().len() < 4 {
        history.append_random().unwrap();
    }
    history.log.close().unwrap();
    (folder.files(), history.promises)
}

fn only(segment: Vec<u8>) -> Files {
    [(FIRST.into(), segment)].into()
}

#[track_caller]
fn refusal(mut files: Files) -> Error {
    files.insert("00000000000000000099.checkpoint.tmp".into(), vec![1]);
    let folder = Simulation::holding(files);
    let error = recover(&folder, &Options::default()).err().expect("it is refused");
    assert_eq!(folder.state().steps, 0, "a refused folder was changed");
    error
}

#[test]
fn a_tail_cut_anywhere_recovers_every_whole_commit() {
    let (bytes, ends, promises) = segment(true);
    for size in FILE_HEADER_BYTES..=bytes.len() {
        let (_, whole) = *ends.iter().rfind(|(end, _)| *end <= size).unwrap();
        let cut = Simulation::holding(only(bytes[..size].to_vec()));
        assert_eq!(promises.check(&cut, whole, "cut"), whole);
        for filler in [&[0; 4096][..], &bytes[..100]].into_iter().filter(|_| size % 5 == 0) {
            let filled = Simulation::holding(only([&bytes[..size], filler].concat()));
            promises.check(&filled, whole, &format!("cut at {size} and filled"));
        }
    }
}

#[test]
fn a_flipped_byte_in_any_record_is_refused_with_its_place() {
    for sync_on_append in [true, false] {
        let (bytes, ends, promises) = segment(sync_on_append);
        for at in FILE_HEADER_BYTES..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= [0x01, 0x80, 0xFF][at % 3];
            if at >= bytes.len() - MARK_BYTES {
                let last = promises.acknowledged();
                promises.check(&Simulation::holding(only(flipped)), last, "the last mark");
                continue;
            }
            let starts = ends[1..].iter().flat_map(|(end, _)| [*end, end + MARK_BYTES]);
            let start = starts.filter(|start| *start <= at).max().unwrap_or(FILE_HEADER_BYTES);
            let message = refusal(only(flipped)).to_string();
            assert!(
                message.contains(&format!("{FIRST} is damaged at offset {start}:")),
                "{message}"
            );
        }
    }
}

#[test]
fn a_length_that_points_past_the_end_is_not_taken_for_a_torn_tail() {
    let (mut bytes, ..) = segment(false);
    bytes[FILE_HEADER_BYTES + 4..][..4].copy_from_slice(&100_000_u32.to_le_bytes());
    assert!(matches!(refusal(only(bytes)), Error::Damaged { offset: 32, .. }));
}

#[test]
fn a_hole_is_a_torn_write_only_where_nothing_was_synced() {
    let holed = |sync_on_append| {
        let (mut bytes, _, promises) = segment(sync_on_append);
        bytes[1024..1536].fill(0);
        (only(bytes), promises)
    };
    assert!(matches!(refusal(holed(true).0), Error::Damaged { .. }));
    let (files, promises) = holed(false);
    assert!(promises.check(&Simulation::holding(files), 1, "hole") < promises.acknowledged());
}

#[test]
fn no_file_but_the_last_may_be_cut_or_missing() {
    let (files, _) = folder();
    for (name, bytes) in files.iter().rev().skip(1) {
        let mut changed = files.clone();
        changed.remove(name);
        assert!(matches!(refusal(changed.clone()), Error::Missing { .. }), "{name}");
        // Without its last mark, a segment still has every commit.
        let harmless = name.ends_with(".log").then_some(bytes.len() - MARK_BYTES);
        for size in (0..bytes.len()).filter(|size| Some(*size) != harmless) {
            changed.insert(name.clone(), bytes[..size].to_vec());
            refusal(changed.clone());
        }
    }
    let checkpoint_alone = files.into_iter().take(1).collect();
    assert!(matches!(refusal(checkpoint_alone), Error::Missing { .. }));
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (files, _) = folder();
    for name in files.keys() {
        let mut files = files.clone();
        files.get_mut(name).unwrap()[8..12].copy_from_slice(&(FORMAT + 1).to_le_bytes());
        let message = refusal(files).to_string();
        assert!(message.contains(&format!("{name} has format version {}", FORMAT + 1)));
    }
}

#[test]
fn files_of_other_names_are_left_alone() {
    let others: Files =
        ["notes.txt", "1.log", "a.log.tmp"].map(|name| (name.into(), vec![1])).into();
    let folder = Simulation::holding(others.clone());
    let mut history = History::open(&folder, &Options::default()).unwrap();
    history.append_random().unwrap();
    history.checkpoint().unwrap();
    assert!(others.iter().all(|(name, bytes)| folder.files()[name] == *bytes));
}

proptest! {
    #[test]
    fn arbitrary_bytes_never_become_commits(
        bytes in prop::collection::vec(prop_oneof![Just(0xF9), 0..4_u8, any::<u8>()], 0..600),
    ) {
        refusal(only(bytes.clone()));
        let (segment, ..) = segment(true);
        let headed = only([&segment[..FILE_HEADER_BYTES], &bytes].concat());
        prop_assert_eq!(Promises::nothing().check(&Simulation::holding(headed), 0, "bytes"), 0);
    }

    #[test]
    fn a_mutated_folder_is_refused_or_gives_a_state_that_existed(
        splices in prop::collection::vec(
            (any::<Index>(), any::<Index>(), 0..40_usize, prop::collection::vec(any::<u8>(), 0..40)),
            1..4,
        ),
        keeps_length: bool,
    ) {
        let (mut files, promises) = folder();
        for (file, at, removed, inserted) in splices {
            let file = file.index(files.len());
            let bytes = files.values_mut().nth(file).unwrap();
            let at = at.index(bytes.len() + 1);
            let removed = if keeps_length { inserted.len() } else { removed };
            bytes.splice(at..bytes.len().min(at + removed), inserted);
        }
        let folder = Simulation::holding(files.clone());
        if recover(&folder, &Options::default()).is_ok() {
            promises.check(&folder, 0, "mutated");
        } else {
            prop_assert!(folder.files() == files);
        }
    }
}
