//! Commits in the past, against everyone who could tell.

use crate::explore::{assert_reached, explore};
use crate::script::Mode::{Claiming, Ticketed};
use crate::script::{Script, txn};

fn filled() -> Script {
    txn().run(txn().put("abc"))
}

/// Reads `a`, is overtaken, and then writes `b` while `rival` runs.
fn stale(rival: Script) -> Script {
    txn().get("a").run(txn().put("a")).spawn(rival).put("b")
}

/// The rival must sometimes win and sometimes lose.
fn race(schedules: u64, script: Script) {
    let tally = explore(schedules, true, &filled().run(script));
    assert_reached(&[tally.backdated, tally.conflicts]);
}

#[test]
fn no_reader_sees_the_new_value_beside_the_old() {
    race(400, stale(txn().get("abb")));
    race(400, stale(txn().scan('a'..='b').get("b")));
    race(400, stale(txn().peek("ab")));
}

#[test]
fn a_writer_of_the_same_key_keeps_its_place() {
    race(300, stale(txn().put("b")));
    race(300, stale(txn().run(txn().delete("b")).collect()));
}

#[test]
fn a_writer_counts_as_reading_at_its_commit() {
    let rival = |reads: Script| reads.spawn(txn().get("a").run(txn().put("ad")).put("b")).put("d");
    race(400, rival(txn().get("b")));
    race(400, rival(txn().scan('b'..='c')));
}

#[test]
fn write_skew_is_not_backdated() {
    let script = txn().get("ab").spawn(txn().get("ac").put("b")).run(txn().put("a")).put("c");
    race(500, script);
}

#[test]
fn the_delete_of_an_absent_key_counts_as_a_write() {
    let script = txn().get("a").run(txn().put("a").delete("b")).put("b");
    assert_eq!(explore(1, true, &script).backdated, 0);
}

#[test]
fn a_reserved_reader_is_safe_until_its_claim_has_become_a_mark() {
    race(2000, stale(txn().mode(Claiming).get("ab")));
}

#[test]
fn an_older_ticket_is_not_backdated_past_a_reserved_reader_that_has_finished() {
    let script = stale(txn().mode(Claiming).get("ab")).mode(Ticketed);
    explore(1000, true, &filled().run(script));
}
