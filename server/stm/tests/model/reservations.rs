//! Claims against commits in flight. A lost wake-up or a cycle of waits ends as a deadlock.

use crate::explore::{assert_reached, explore};
use crate::script::Mode::{Claiming, Reserved, Ticketed};
use crate::script::txn;

#[test]
fn a_lone_reservation_never_conflicts() {
    for mode in [Reserved, Claiming] {
        let script = txn()
            .spawn(txn().mode(mode).get("a").scan('b'..='d').put("x"))
            .spawn(txn().put("ab"))
            .spawn(txn().put("ac"));
        let tally = explore(400, false, &script);
        assert_eq!(tally.conflicts, 0);
        assert_reached(&[tally.waits]);
    }
}

#[test]
fn reservations_that_cross_all_commit() {
    let script = txn()
        .spawn(txn().mode(Claiming).get("ab").put("b"))
        .spawn(txn().mode(Claiming).get("ba").put("a"))
        .spawn(txn().mode(Reserved).get("ab"))
        .spawn(txn().mode(Ticketed).get("c").put("ab"));
    let tally = explore(500, false, &script);
    assert_reached(&[tally.conflicts, tally.waits]);
}
