//! `txn.map_range`, the further arguments of `txn.map`, and `txn.join_any` on long lists.

use tinedb_proto::ErrorCode::{Aborted, ProcedureError};
use tinedb_stm::{Options, Ordering, Txn};

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions};

const FUNCTIONS: &str = "
    function M.echo(...) return { ... } end
    function M.keys(part) local keys = json.array()
        for key in kv.scan(part) do table.insert(keys, key) end return keys end
    function M.raise(part, by) local count = 0
        for key, value in kv.scan(part) do kv.put(key, value + by) count += 1 end return count end
    function M.refuse(part) for key in kv.scan(part) do kv.put(key, 0) txn.abort(key) end end
    function M.dice() return math.random(2^30) end
    function M.same(value) return value end";

fn stocked(keys: usize) -> Fixture {
    let fixture = Fixture::new();
    let fill =
        |txn: &mut Txn<_>| (0..keys).try_for_each(|n| txn.put(format!("é:{n:05}"), 1.into()));
    fixture.store.transact(fill).unwrap();
    fixture.put("a", "1");
    fixture.put("ü", "1");
    fixture
}

fn run(fixture: &Fixture, body: &str) -> String {
    fixture.run(&with_functions(FUNCTIONS, body))
}

#[test]
fn further_arguments_go_to_every_call() {
    let result = run(&Fixture::new(), "return txn.map(M.echo, { 1, 2 }, 'x', { y = true })");
    assert_eq!(result, r#"[[1,"x",{"y":true}],[2,"x",{"y":true}]]"#);
}

#[test]
fn the_parts_cover_the_range_in_its_direction() {
    let fixture = stocked(300);
    for range in [
        "nil",
        "{}",
        "{ prefix = 'é' }",
        "{ prefix = 'é:', reverse = true, limit = json.null }",
        "{ start = 'é:00007', ['end'] = 'é:00250' }",
        "{ prefix = 'none' }",
    ] {
        let joined = format!(
            "local all = json.array() for _, keys in txn.map_range(M.keys, {range}) do
                table.move(keys, 1, #keys, #all + 1, all) end return all"
        );
        assert_eq!(
            run(&fixture, &joined),
            run(&fixture, &format!("return M.keys({range})")),
            "{range}"
        );
    }
    assert_eq!(run(&fixture, "return #txn.map_range(M.keys) > 1"), "true");
}

#[test]
fn a_large_range_is_rewritten_twice_in_one_transaction() {
    for ordering in [Ordering::Strong, Ordering::Weak] {
        let fixture = stocked(20_000);
        let body = "local range, count = { prefix = 'é:' }, 0
            txn.map_range(M.raise, range, 10)
            for _, part in txn.map_range(M.raise, range, 100) do count += part end
            local sum = 0 for _, value in kv.scan(range) do sum += value end
            return { count, sum }";
        let options = Options::new().ordering(ordering);
        let committed = fixture.call(&options, &with_functions(FUNCTIONS, body), &[]).unwrap();
        assert_eq!(committed.value, json("[20000, 2220000]"));
        assert_eq!([fixture.get("é:19999"), fixture.get("a")], ["111", "1"]);
    }
}

#[test]
fn each_part_has_random_numbers_of_its_own() {
    let body = "local seen = {} for _, n in txn.map_range(M.dice) do assert(not seen[n]) seen[n] = true end";
    assert_eq!(run(&stocked(100), body), "null");
}

#[test]
fn the_first_failure_is_raised_and_can_be_caught() {
    let fixture = stocked(100);
    let error =
        fixture.fail(&with_functions(FUNCTIONS, "txn.map_range(M.refuse, { prefix = 'é' })"));
    assert_eq!((error.code, error.value), (Aborted, Some(json(r#""é:00000""#))));
    assert_eq!(run(&fixture, "return (pcall(txn.map_range, M.refuse, { prefix = 'é' }))"), "false");
    assert_eq!(fixture.get("é:00000"), "1");
}

#[test]
fn a_bad_range_is_named() {
    let fixture = Fixture::new();
    for (range, fragment) in [("{ limit = 3 }", "txn.map_range cannot divide"), ("'a:'", "a range")]
    {
        let source = main_of(&format!("txn.map_range(M.main, {range})"));
        assert_error(&fixture.fail(&source), ProcedureError, fragment);
    }
}

#[test]
fn join_any_gives_each_future_of_a_long_list_once_as_the_list_changes() {
    let fixture = Fixture::new();
    for (key, removal) in [("n", ""), ("n", "futures[key] = nil"), ("`k{n}`", "futures[key] = nil")]
    {
        let body = format!(
            "local futures, sum, n = {{}}, 0, 0
            local function add() n += 1 futures[{key}] = txn.fork(M.same, n) end
            for _ = 1, 500 do add() end
            while true do
                local key, value = txn.join_any(futures)
                if not key then return sum end
                assert(futures[key]:join() == value)
                sum += value {removal}
                if n < 1000 then add() end
            end"
        );
        assert_eq!(run(&fixture, &body), "500500", "{key} {removal}");
    }
    let stray = "local futures = {} for n = 1, 100 do futures[n] = txn.fork(M.same, n) end
        txn.join_any(futures) futures[101] = 5 while txn.join_any(futures) do end";
    assert_error(
        &fixture.fail(&with_functions(FUNCTIONS, stray)),
        ProcedureError,
        "a future, not 5",
    );
}
