//! `txn.try`.

use tinedb_proto::ErrorCode::ProcedureError;

use crate::fixture::{Fixture, with_functions};

#[test]
fn success_keeps_the_writes_and_passes_any_values() {
    let fixture = Fixture::new();
    fixture.assert_results(&[(
        "local t = {} local ok, same, sum = txn.try(function(a, b) kv.put('k', 1) return t, a + b end, 2, 3)
         return { ok, same == t, sum }",
        "[true,true,5]",
    )]);
    assert_eq!(fixture.get("k"), "1");
    fixture.assert_errors(ProcedureError, &[("txn.try(1)", "must be a function")]);
}

#[test]
fn failure_undoes_only_its_own_level() {
    let fixture = Fixture::new();
    fixture.assert_results(&[(
        "kv.put('a', 1)
         txn.try(function()
           kv.put('b', 1)
           txn.try(function() kv.put('c', 1) kv.delete('a') kv.add('b', 5) error('inner') end)
         end)
         local ok, failure = txn.try(function() txn.try(kv.put, 'd', 1) txn.abort(7) end)
         return { ok, failure.code, failure.value }",
        r#"[false,"aborted",7]"#,
    )]);
    assert_eq!(["a", "b", "c", "d"].map(|key| fixture.get(key)), ["1", "1", "null", "null"]);
}

#[test]
fn futures_forked_in_a_failed_try_are_undone_with_it() {
    let fixture = Fixture::new();
    let body = "local escaped
        txn.try(function() txn.fork(M.put, 'kept') end)
        txn.try(function() txn.fork(M.put, 'joined'):join() escaped = txn.fork(M.put, 'left') error('no') end)
        local ok, failure = pcall(escaped.join, escaped)
        return not ok and failure.message:find('undone') ~= nil";
    assert_eq!(
        fixture.run(&with_functions("function M.put(key) kv.put(key, 1) end", body)),
        "true"
    );
    assert_eq!(["kept", "joined", "left"].map(|key| fixture.get(key)), ["1", "null", "null"]);
}

#[test]
fn a_scan_carries_on_across_a_try() {
    Fixture::new().assert_results(&[(
        "kv.put('a', 1) kv.put('b', 2) kv.put('d', 4)
         local step = kv.scan()
         txn.try(function() kv.put('c', 3) step() error('no') end)
         return { (step()), (step()) }",
        r#"["b","d"]"#,
    )]);
}
