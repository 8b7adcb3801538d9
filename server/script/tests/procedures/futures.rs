//! Forks and joins.

use tinedb_proto::ErrorCode::{LimitExceeded, ProcedureError};
use tinedb_stm::{Options, Ordering};

use crate::fixture::{Fixture, assert_error, json, with_functions, within};

const FUNCTIONS: &str = "function M.echo(...) return (...) end \
    function M.count(...) return select('#', ...) end \
    function M.add(key, by) return kv.add(key, by) end \
    function M.slowly(ms, key, value) txn.sleep(ms) if key then kv.put(key, value) end return value end \
    function M.fail(key) kv.put(key, 1) error('failed at ' .. key) end \
    function M.spawn(n) return { inner = { txn.fork(M.add, 'n', n) } } end \
    function M.open(box) return box.inner[1]:join() end";

fn module(body: &str) -> String {
    with_functions(FUNCTIONS, body)
}

#[test]
fn results_are_those_of_the_sequential_program() {
    for workers in [1, 4] {
        let fixture = Fixture::with(workers, |_| {});
        let body = "local a, b = txn.fork(M.add, 'n', 1), txn.fork(M.add, 'n', 10)
            local seen = kv.add('n', 100)
            txn.fork(M.add, 'n', 1000)
            return { b:join(), a:join(), txn.join(a), seen }";
        let committed = fixture.call(&Options::new(), &module(body), &[]).unwrap();
        assert_eq!((committed.value, committed.stats.futures), (json("[11,1,1,111]"), 3));
        assert_eq!(fixture.get("n"), "1111");
    }
}

#[test]
fn arguments_and_results_are_copies() {
    let body = "local t = { 1 } local future = txn.fork(M.echo, t) t[1] = 2 future:join()[1] = 3
        return { future:join(), txn.fork(M.count, nil, 1, nil):join(), txn.fork(M.echo):join() == nil }";
    assert_eq!(Fixture::new().run(&module(body)), "[[1],3,true]");
}

#[test]
fn map_keeps_order_and_leaves_no_gap() {
    let fixture = Fixture::new();
    assert_eq!(
        fixture.run(&module("return txn.map(M.echo, { 3, json.null, false, { 1 } })")),
        "[3,null,false,[1]]"
    );
    assert_eq!(fixture.run(&module("return txn.map(M.echo, {})")), "[]");
    let caught = "local _, failure = pcall(txn.map, M.fail, { 'a', 'b' }) return failure.message";
    assert_eq!(fixture.run(&module(caught)), "\"m:1: failed at a\"");
}

#[test]
fn only_the_modules_own_functions_can_be_forked() {
    let fixture = Fixture::new();
    for (body, fragment) in [
        ("txn.fork(function() end)", "only a function of the module's table"),
        (
            "local n = 1 M.echo = function() return n end txn.fork(M.echo)",
            "only a function of the module's table",
        ),
        ("txn.map(kv.get, { 'a' })", "only a function of the module's table"),
        ("txn.fork(M.missing)", "not nil"),
        ("txn.map(M.echo, { a = 1 })", "must be an array"),
        ("txn.map(M.echo, { 1, nil, 3 })", "no gaps"),
        ("txn.fork(M.echo).join()", "future:join()"),
        ("txn.join_any({ 1 })", "must be a future"),
    ] {
        assert_error(&fixture.fail(&module(body)), ProcedureError, fragment);
    }
}

#[test]
fn one_failed_writer_undoes_the_debit_and_its_sibling() {
    let fixture = Fixture::new();
    fixture.put("a", "10");
    for join in ["", "credit:join() failing:join()"] {
        let body = format!(
            "kv.add('a', -5) local credit, failing = txn.fork(M.add, 'b', 5), txn.fork(M.fail, 'c') {join}"
        );
        assert_error(&fixture.fail(&module(&body)), ProcedureError, "failed at c");
        assert_eq!(["a", "b", "c"].map(|key| fixture.get(key)), ["10", "null", "null"]);
    }
}

#[test]
fn a_caught_failure_undoes_only_its_future() {
    let fixture = Fixture::new();
    let body = "kv.put('kept', 1) local future = txn.fork(M.fail, 'undone')
        return { (pcall(future.join, future)), (pcall(future.join, future)), kv.get('undone') == nil }";
    assert_eq!(fixture.run(&module(body)), "[false,false,true]");
    assert_eq!([fixture.get("kept"), fixture.get("undone")], ["1", "null"]);
}

#[test]
fn stale_speculation_never_reaches_the_caller() {
    // Until the slow future has written, whatever follows it sees no key.
    for misstep in [
        "error('stale')",
        "txn.abort('stale')",
        "while true do pcall(function() while true do end end) end",
        "return { 0/0 }",
        "string.rep('x', 2^29)",
    ] {
        let check = format!(
            "function M.check() if kv.get('k') == nil then {misstep} end return kv.get('k') end"
        );
        for reader in ["M.check()", "txn.fork(M.check):join()", "select(2, txn.try(M.check))"] {
            let source = with_functions(
                &format!("{FUNCTIONS} {check}"),
                &format!("txn.fork(M.slowly, 20, 'k', 1) return {reader}"),
            );
            assert_eq!(Fixture::new().run(&source), "1", "{misstep} in {reader}");
        }
    }
}

#[test]
fn weak_ordering_gives_one_of_the_two_places() {
    let body = "local future = txn.fork(M.slowly, 20, 'k', 1) local before = kv.get('k') or 0 future:join() return { before, kv.get('k') }";
    let weak =
        Fixture::new().call(&Options::new().ordering(Ordering::Weak), &module(body), &[]).unwrap();
    assert!([json("[0,1]"), json("[1,1]")].contains(&weak.value), "{}", weak.value);
    assert_eq!(weak.stats.reruns, 0);
    assert_eq!(Fixture::new().run(&module(body)), "[1,1]");
}

#[test]
fn join_any_gives_each_future_once() {
    let body = "local futures, results = {}, {}
        for i = 1, 6 do futures[i] = txn.fork(M.slowly, (6 - i) * 3, nil, i * 10) end
        results[2] = futures[2]:join()
        for round = 1, 5 do
          local index, result = txn.join_any(futures)
          assert(futures[index]:ready() and results[index] == nil)
          results[index] = result
          if round % 2 == 0 then futures[index] = nil end
        end
        assert(txn.join_any(futures) == nil and txn.join_any({}) == nil)
        return results";
    for ordering in [Ordering::Strong, Ordering::Weak] {
        let committed =
            Fixture::new().call(&Options::new().ordering(ordering), &module(body), &[]).unwrap();
        assert_eq!(committed.value, json("[10,20,30,40,50,60]"));
    }
}

#[test]
fn waiting_on_ready_ends_even_with_one_worker() {
    for workers in [1, 4] {
        let body = "local future = txn.fork(M.echo, 1) while not future:ready() do end return future:join()";
        assert_eq!(Fixture::with(workers, |_| {}).run(&module(body)), "1");
    }
}

#[test]
fn futures_escape_through_results_and_arguments() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        let fixture = Fixture::new();
        let body = "local box = txn.fork(M.spawn, 5):join()
            local same = txn.fork(M.echo, box.inner[1]):join()
            return { txn.fork(M.open, box):join(), same:join(), same == box.inner[1], same == txn.fork(M.spawn, 100) }";
        let committed =
            fixture.call(&Options::new().ordering(ordering), &module(body), &[]).unwrap();
        assert_eq!(committed.value, json("[5,5,true,false]"));
        assert_eq!(fixture.get("n"), "105");
    }
}

#[test]
fn a_long_chain_of_futures_that_hold_each_other() {
    let functions =
        "function M.follow(previous) return if previous then previous:join() + 1 else 1 end";
    let body =
        "local last for i = 1, 10000 do last = txn.fork(M.follow, last) end return last:join()";
    assert_eq!(Fixture::new().run(&with_functions(functions, body)), "10000");
}

#[test]
fn a_future_cannot_leave_the_transaction() {
    let fixture = Fixture::new();
    for (body, path) in [
        ("return txn.fork(M.spawn, 1):join()", "result.inner[1]"),
        ("kv.put('k', { txn.fork(M.echo) })", "value[1]"),
        ("txn.abort(txn.fork(M.echo))", "value"),
        ("txn.detach(M.echo, txn.fork(M.echo))", "arguments[1]"),
    ] {
        assert_error(&fixture.fail(&module(body)), ProcedureError, &format!("{path} is a future"));
    }
}

#[test]
fn the_limits_on_futures_name_their_flags() {
    let fixture = Fixture::new();
    let many = fixture.call(
        &within(60_000).max_futures(10),
        &module("for i = 1, 11 do txn.fork(M.echo) end"),
        &[],
    );
    assert_error(&many.unwrap_err(), LimitExceeded, "--max-futures");
    let endless =
        fixture.call(&within(60_000).max_depth(20), &module("txn.fork(M.main):join()"), &[]);
    assert_error(&endless.unwrap_err(), LimitExceeded, "--max-future-depth");
}

#[test]
fn random_numbers_differ_between_futures_but_not_between_reruns() {
    let functions =
        format!("{FUNCTIONS} function M.draw() return {{ math.random(2^40), kv.get('k') }} end");
    let draws = |delay_ms: u32, workers| {
        let body = format!(
            "txn.fork(M.slowly, {delay_ms}, 'k', 1) return {{ txn.fork(M.draw):join(), txn.fork(M.draw):join(), M.draw() }}"
        );
        json(&Fixture::with(workers, |_| {}).run(&with_functions(&functions, &body)))
    };
    let in_order = draws(0, 1);
    assert_eq!(draws(30, 4), in_order);
    let [first, second, own] = in_order.as_array().unwrap() else { panic!("{in_order}") };
    assert!(first != second && first != own && second != own, "{in_order}");
}

#[test]
fn a_replay_reuses_the_futures_that_still_hold() {
    let body = "local parts = txn.map(M.echo, { 1, 2, 3, 4 }) txn.fork(M.slowly, 30, 'k', 1) return { parts, kv.get('k') }";
    let committed = Fixture::new().call(&Options::new(), &module(body), &[]).unwrap();
    assert_eq!((committed.value, committed.stats.reruns), (json("[[1,2,3,4],1]"), 0));
}
