//! Every random program must give the answer and the writes of a sequential program that its ordering
//! allows, alone and against rivals.

mod check;
mod parallel;
mod program;
mod sequential;

use tinedb_stm::Ordering;

use self::check::{Mode, check_many};

#[test]
fn strong_futures_give_the_sequential_result() {
    check_many(Ordering::Strong, Mode::Alone, false, 1500);
}

#[test]
fn weak_futures_run_at_their_fork_or_first_join() {
    check_many(Ordering::Weak, Mode::Alone, false, 2500);
}

#[test]
fn open_transactions_do_the_same() {
    check_many(Ordering::Strong, Mode::Open, false, 600);
    check_many(Ordering::Weak, Mode::Open, false, 600);
}

#[test]
fn repairs_keep_rivals_serializable() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        assert!(check_many(ordering, Mode::Rival, false, 1000).repairs > 0);
    }
}

#[test]
fn backdating_keeps_rivals_serializable() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        assert!(check_many(ordering, Mode::Rival, true, 600).backdated > 0);
    }
}

#[test]
fn a_wait_ends_the_program_and_sleeps_through_no_change_that_matters() {
    check_many(Ordering::Strong, Mode::Waiting, false, 1500);
    check_many(Ordering::Weak, Mode::Waiting, false, 1500);
    check_many(Ordering::Strong, Mode::Waiting, true, 300);
}
