//! The oracle again, now that its small programs take the paths of very large transactions.

use super::check::{Mode, check_many};
use crate::Ordering::{Strong, Weak};
use crate::memory::Path::{self, *};

fn assert_taken(paths: &[Path]) {
    let missed: Vec<_> = paths.iter().filter(|path| !path.was_taken()).collect();
    assert!(
        missed.is_empty() || std::env::var("TINEDB_TEST_SEED").is_ok(),
        "never took {missed:?}"
    );
}

#[test]
fn stretches_merges_and_gaps_give_the_sequential_result() {
    for ordering in [Strong, Weak] {
        check_many(ordering, Mode::Alone, false, 1200);
        check_many(ordering, Mode::Open, false, 300);
    }
    assert_taken(&[Stretch, StretchCut, StretchesFiltered, SharedMerge, GapSkipped, LargeCommit]);
    assert_taken(&[LooseFoundBySearch, LooseIndexedLate, DraftedLeaf]);
}

#[test]
fn catching_up_keeps_rivals_serializable() {
    for ordering in [Strong, Weak] {
        check_many(ordering, Mode::Rivals, false, 900);
        check_many(ordering, Mode::Rival, true, 200);
    }
    assert_taken(&[SpanAgainstTrail, CatchUpRound, Revival, AbsentSubtree]);
}

#[test]
fn waiters_with_large_read_sets_miss_no_change() {
    for ordering in [Strong, Weak] {
        check_many(ordering, Mode::Waiting, false, 1000);
    }
    assert_taken(&[WaitInFuture, WaiterSpared]);
}
