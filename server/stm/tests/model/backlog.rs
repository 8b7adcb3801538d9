//! Large commits, whose write-back races with everyone who needs their keys.

use crate::explore::{assert_reached, assert_took, explore};
use crate::memory::Path::*;
use crate::script::Mode::{Claiming, Reserved};
use crate::script::{Script, txn};

fn large() -> Script {
    txn().put("acdf").delete("be")
}

fn filled() -> Script {
    txn().run(txn().put("abc")).collect()
}

#[test]
fn readers_see_all_of_a_large_commit_or_none() {
    let script = filled()
        .spawn(large())
        .spawn(txn().run(txn().scan('a'..='f')).run(txn().scan('b'..='e')))
        .spawn(txn().peek("fbad"));
    assert_took(explore(500, false, &script), &[KeyFromBacklog, ChunkFromBacklog]);
}

#[test]
fn a_later_write_is_not_overwritten_or_brought_back_by_the_write_back() {
    let script = filled()
        .spawn(large())
        .spawn(txn().run(txn().put("be").delete("f")).collect().run(txn().delete("d")).collect())
        .spawn(txn().peek("fd"));
    assert_took(explore(700, false, &script), &[KeyFromBacklog, InsertedTwice, Revival]);
}

#[test]
fn a_read_conflicts_with_a_write_that_is_still_in_the_backlog() {
    let script = filled()
        .spawn(large().get("xy"))
        .spawn(txn().get("f").put("x"))
        .spawn(txn().scan('d'..='e').put("y"));
    assert_took(explore(500, false, &script), &[ConflictWithBacklog]);
}

#[test]
fn large_commits_follow_each_other() {
    let script = filled().spawn(large()).spawn(txn().put("befg")).spawn(txn().scan('a'..='g'));
    assert_took(explore(400, false, &script), &[BacklogAhead]);
}

#[test]
fn a_reservation_sees_a_large_commit_that_came_just_before_it() {
    for mode in [Reserved, Claiming] {
        let reserved = txn().mode(mode).get("f").scan('a'..='e').put("x");
        let tally = explore(400, false, &filled().spawn(large().get("x")).spawn(reserved));
        assert_reached(&[tally.waits]);
        assert_took(tally, &[KeyFromBacklog, ChunkFromBacklog]);
    }
}
