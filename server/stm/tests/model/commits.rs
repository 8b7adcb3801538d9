//! The commit queue, its helpers, and validation.

use crate::explore::{assert_reached, explore};
use crate::script::txn;

#[test]
fn racing_increments_lose_no_update() {
    let increment = || txn().get("a").put("a");
    let script = txn().spawn(increment()).spawn(increment()).spawn(increment());
    assert_reached(&[explore(400, false, &script).conflicts]);
}

#[test]
fn a_reader_sees_all_of_a_commit_or_none_whoever_writes_it_back() {
    let script = txn()
        .run(txn().put("ab"))
        .spawn(txn().put("ac").delete("b"))
        .spawn(txn().put("bcd"))
        .spawn(txn().run(txn().get("abc")).run(txn().scan('a'..='d')))
        .peek("acb");
    explore(400, false, &script);
}

#[test]
fn write_skew_over_a_scanned_range_conflicts() {
    let insert = |key| txn().scan('a'..='d').put(key);
    let script = txn().spawn(insert("a")).spawn(insert("b")).spawn(txn().put("x"));
    assert_reached(&[explore(400, false, &script).conflicts]);
}

#[test]
fn a_new_key_is_found_while_the_hash_table_lags_or_is_rebuilt() {
    let script = txn()
        .run(txn().put("abcdefghijk"))
        .spawn(txn().run(txn().put("lm")).run(txn().put("n")))
        .spawn(txn().get("l").put("mo"))
        .spawn(txn().collect().peek("lmnoa"));
    explore(400, false, &script);
}
