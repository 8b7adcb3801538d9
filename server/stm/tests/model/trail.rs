//! The shortcuts past boxes: the trail of recent writes, and the notes on subtrees of deleted keys.

use crate::explore::{assert_reached, assert_took, explore};
use crate::memory::Path::*;
use crate::script::Mode::{Claiming, Optimistic};
use crate::script::txn;

#[test]
fn a_follower_misses_no_commit_since_its_snapshot() {
    let insert = |key| txn().following(true).scan('a'..='d').put(key);
    let others = txn().run(txn().put("x")).collect().run(txn().scan('a'..='d').put("c"));
    let tally = explore(700, false, &txn().spawn(insert("a")).spawn(insert("b")).spawn(others));
    assert_reached(&[tally.conflicts]);
    assert_took(tally, &[SpanAgainstTrail]);
}

#[test]
fn a_trail_that_has_lost_a_commit_is_not_trusted() {
    let overflow = (0..4).fold(txn(), |all, _| all.run(txn().put("xyz")));
    for first in [overflow, txn()] {
        let rivals = first.run(txn().get("e").put("apqr"));
        let script = txn().following(true).scan('a'..='d').run(rivals).put("e");
        assert_eq!(explore(1, false, &script).conflicts, 1);
    }
}

/// The outer snapshot keeps the boxes of the deleted keys.
#[test]
fn a_key_that_comes_back_among_deleted_ones_is_found() {
    for mode in [Optimistic, Claiming] {
        let scans = txn().run(txn().scan('a'..='l')).run(txn().mode(mode).scan('a'..='l').put("x"));
        let emptied = txn()
            .get("a")
            .run(txn().delete("abcdefghij"))
            .spawn(scans.clone())
            .spawn(txn().get("x").put("c"))
            .spawn(txn().put("y"))
            .run(scans);
        let tally = explore(400, false, &txn().run(txn().put("abcdefghijkl")).run(emptied));
        assert_took(tally, &[AbsentSubtree, Revival]);
    }
}
