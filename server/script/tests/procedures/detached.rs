//! `txn.detach` and `txn.join`, up to the embedder's `Detacher`.

use tinedb_proto::ErrorCode::{LimitExceeded, NotFound, ProcedureError};

use crate::fixture::{Fixture, json, with_functions};

const ADD: &str = "function M.add(key, by) return { kv.add(key, by) } end";

#[test]
fn a_handle_is_joined_by_a_later_transaction() {
    let fixture = Fixture::new();
    fixture.run(&with_functions(ADD, "kv.put('handle', txn.detach(M.add, 'n', 5))"));
    assert_eq!(fixture.get("n"), "null");
    fixture.assert_results(&[("return txn.join(kv.get('handle'))", "[5]")]);
}

#[test]
fn each_detach_has_its_own_seed_and_a_replay_has_the_same() {
    let fixture = Fixture::new();
    let source =
        with_functions(ADD, "return { txn.detach(M.add, 'n', 1), txn.detach(M.add, 'n', 1) }");
    let handles = json(&fixture.run(&source));
    assert_ne!(handles.as_array().unwrap()[0], handles.as_array().unwrap()[1]);
    assert_eq!(json(&fixture.run(&source)), handles);
}

#[test]
fn bad_handles_and_endless_joins_are_errors() {
    let fixture = Fixture::new();
    fixture.assert_errors(NotFound, &[("txn.join('unknown')", "m:1: no such handle")]);
    fixture.assert_errors(
        ProcedureError,
        &[
            ("txn.join(1)", "must be a string"),
            ("txn.detach(function() end)", "txn.detach takes only"),
        ],
    );
    fixture.assert_errors(LimitExceeded, &[("txn.join(txn.detach(M.main))", "200 levels")]);
}
