//! A VM keeps some functions between runs, and no run can tell.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tinedb_proto::ErrorCode;

use crate::fixture::{Fixture, assert_error};

#[test]
fn no_kind_of_state_outlives_a_run() {
    let db = Fixture::new();
    for (top_level, step) in [
        ("local n = 0", "n += 1 return n"),
        ("n = 0", "n += 1 return n"),
        ("local t = {}", "table.insert(t, 1) return #t"),
        ("local t = table.freeze({ {} })", "table.insert(t[1], 1) return #t[1]"),
        ("local t = {} local function get() return t end", "table.insert(get(), 1) return #get()"),
        ("local n = 0 local function count() n += 1 return n end", "return count()"),
        ("local digits = string.gmatch('123', '.')", "return tonumber(digits())"),
        ("local digits = string.gmatch('123', '.') local f = digits", "return tonumber(f())"),
    ] {
        let source = format!("{top_level} return {{ main = function() {step} end }}");
        assert_eq!([(); 3].map(|()| db.run(&source)), ["1"; 3], "{source}");
    }
}

#[test]
fn a_kept_function_can_recurse_fork_and_fail() {
    let db = Fixture::new();
    let source = "local STEP = math.random(1, 1)
        local function sum(n) return if n == 0 then 0 else n + txn.fork(sum, n - STEP):join() end
        return { sum = sum, main = function()
            if kv.add('runs', 1) == 3 then error('third') end
            return sum(4)
        end }";
    assert_eq!([db.run(source), db.run(source)], ["10", "10"]);
    assert_error(&db.fail(source), ErrorCode::ProcedureError, "m:4: third");
}

#[test]
fn only_a_function_without_state_is_spared_the_top_level() {
    static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
    let count = || ALLOCATIONS.fetch_add(1, Relaxed).min(1);
    let db = Fixture::with(1, |config| config.heap.used_bytes = count);
    let runs_top_level = |body: &str| {
        let source = format!(
            "local t = {{}} for n = 1, 500 do table.clear(table.create(500 + n)) end
             return {{ main = function() {body} end }}"
        );
        db.run(&source);
        ALLOCATIONS.store(0, Relaxed);
        db.run(&source);
        ALLOCATIONS.load(Relaxed) >= 500
    };
    assert!(!runs_top_level("return 1") && runs_top_level("return #t"));
}
