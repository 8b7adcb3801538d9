//! The collector against readers, committers and late helpers.

use crate::explore::explore;
use crate::script::{Script, txn};

fn collector() -> Script {
    txn().collect().collect().collect()
}

#[test]
fn each_snapshot_keeps_its_version_while_those_around_it_go() {
    let overwrite = || txn().put("a");
    let script = txn()
        .run(overwrite())
        .spawn(txn().run(overwrite()).run(overwrite()).collect().run(overwrite()).collect())
        .spawn(collector())
        .spawn(txn().get("aaa"))
        .spawn(txn().get("aaa"));
    explore(500, false, &script);
}

/// The outer snapshot keeps the first value, which a reader that the collector missed would fall back to.
#[test]
fn a_snapshot_that_is_still_choosing_its_version_keeps_it() {
    let overwrite = || txn().put("a");
    let outer = txn().get("a").run(overwrite()).spawn(txn().peek("aa")).spawn(txn().peek("aa"));
    let outer = outer.run(overwrite()).collect().run(overwrite()).collect();
    explore(600, false, &txn().run(overwrite()).run(outer));
}

#[test]
fn a_write_is_not_lost_to_a_box_that_turns_compact() {
    let script = txn()
        .run(txn().put("a"))
        .spawn(collector())
        .spawn(txn().run(txn().get("a").put("a")).run(txn().put("a")))
        .spawn(txn().peek("aaa"));
    explore(500, false, &script);
}

#[test]
fn a_write_is_not_lost_to_the_removal_of_its_key() {
    let script = txn()
        .run(txn().put("abcde"))
        .run(txn().delete("abd"))
        .spawn(collector())
        .spawn(txn().run(txn().put("a")).run(txn().delete("a").put("d")))
        .spawn(txn().scan('a'..='e').put("b"))
        .spawn(txn().peek("adb"));
    explore(500, false, &script);
}

#[test]
fn a_late_helper_brings_back_no_old_value_and_no_deleted_key() {
    let writer = txn().run(txn().put("ab")).run(txn().put("a").delete("b")).collect().peek("ab");
    let script = txn().run(txn().put("a")).collect().spawn(writer).spawn(txn().put("x"));
    explore(1000, false, &script);
}
