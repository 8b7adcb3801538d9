//! Compiling, and the fresh module that each run starts from.

use std::time::Duration;

use tinedb_proto::ErrorCode::{BadRequest, LimitExceeded, NotFound, ProcedureError, Timeout};
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, json, main_of, with_functions};

#[test]
fn a_module_lists_its_functions() {
    let runtime = Fixture::new().runtime;
    let source = "\u{feff}--!strict\r\nlocal function f(): number return 1 end\r\nreturn { b = f, a = f, rate = 2, f }\r\n";
    assert!(runtime.cached("m", source).is_none());
    let module = runtime.compile("m", source).unwrap();
    assert_eq!(module.functions(), ["a", "b"]);
    assert_eq!((module.name(), module.source()), ("m", source));
    assert_eq!(runtime.cached("m", source), Some(module.clone()));
    assert_eq!(Fixture::new().runtime.compile("m", source).unwrap(), module);
    assert_ne!(runtime.compile("other", source).unwrap(), module);
}

#[test]
fn a_bad_module_is_refused_with_its_line() {
    let runtime = Fixture::new().runtime;
    for (source, code, fragment) in [
        ("return {\n\n  a = = 1 }", BadRequest, "m:3: Expected identifier"),
        ("for k in do end", BadRequest, "got 'do'"),
        ("", BadRequest, "must return a table of functions, not nil"),
        ("return function() end", BadRequest, "not function"),
        ("\nerror('no')", ProcedureError, "m:2: no"),
        ("\u{6}\u{3}\u{0}", BadRequest, "m:1:"),
        (&"(".repeat(100_000), BadRequest, "recursion depth"),
        (&format!("return {}1", "a+".repeat(100_000)), BadRequest, "recursion depth"),
        (&" ".repeat((1 << 20) + 1), LimitExceeded, "--max-module-size"),
    ] {
        assert_error(&runtime.compile("m", source).unwrap_err(), code, fragment);
    }
}

#[test]
fn top_level_code_cannot_reach_the_transaction() {
    let fixture = Fixture::new();
    for call in [
        "kv.get('k')",
        "kv.put('k', 1)",
        "kv.scan()",
        "txn.now()",
        "txn.fork(error)",
        "txn.try(error)",
        "txn.join('h')",
    ] {
        assert_error(
            &fixture.fail(&format!("{call} return {{}}")),
            ProcedureError,
            "m:1: a module's top-level code cannot",
        );
    }
    // It runs again before each call, and must not get through then either.
    assert_eq!(
        fixture.run(&with_functions("local ok = pcall(kv.put, 'k', 1)", "return ok")),
        "false"
    );
    assert_eq!(fixture.get("k"), "null");
}

#[test]
fn top_level_code_is_bounded_in_time() {
    let fixture = Fixture::with(1, |config| config.top_level_limit = Duration::from_millis(20));
    assert_error(
        &fixture.fail("while true do pcall(function() while true do end end) end"),
        Timeout,
        "top-level code",
    );
}

#[test]
fn an_unknown_function_names_those_there_are() {
    assert_error(
        &Fixture::new().fail("return { other = error }"),
        NotFound,
        "no function \"main\"; it has other",
    );
}

#[test]
fn null_arguments_are_nil() {
    let args = [json("null"), json("[null]")];
    let source =
        main_of("local a, b = ... return { select('#', ...), a == nil, b[1] == json.null }");
    assert_eq!(
        Fixture::new().call(&Options::new(), &source, &args).unwrap().value,
        json("[2,true,true]")
    );
}

#[test]
fn nothing_survives_a_call_or_reaches_a_future() {
    let fixture = Fixture::with(1, |_| {});
    let functions = "local count, list = 0, {}
        function helper() return 1 end
        function M.bump()
          count += helper() table.insert(list, 1) global = (global or 0) + 1 M.field = (M.field or 0) + 1
          return { count, #list, global, M.field }
        end";
    for _ in 0..3 {
        let result = fixture.run(&with_functions(
            functions,
            "return { M.bump(), M.bump(), txn.fork(M.bump):join() }",
        ));
        assert_eq!(result, "[[1,1,1,1],[2,2,2,2],[1,1,1,1]]");
    }
    fixture.fail(&main_of("global = 1 kv = nil error('after the writes')"));
    fixture.assert_results(&[(
        "return global == nil and helper == nil and kv.get('k') == nil",
        "true",
    )]);
}

#[test]
fn more_modules_than_the_caches_hold() {
    let fixture = Fixture::with(1, |_| {});
    for number in (0..300).chain(0..3) {
        assert_eq!(fixture.run(&main_of(&format!("return {number}"))), number.to_string());
    }
}

#[test]
fn a_module_with_a_very_long_function_runs() {
    let body = format!("local sum = select('#', ...) {} return sum", "sum += 3 ".repeat(30_000));
    Fixture::new().assert_results(&[(&body, "90000")]);
}

/// With the attribute the compiler resolves types, endlessly for the first and in 2^60 steps for
/// the second.
#[test]
fn the_native_attribute_changes_nothing() {
    let fixture = Fixture::new();
    let doubling: String = (0..60).map(|n| format!("type T{n} = T{0} | T{0} ", n + 1)).collect();
    for types in ["type T0 = T0 | T0", &doubling] {
        for attribute in ["@native", "@[native]", "@[deprecated { use = 'g' }, native]"] {
            let functions = format!("{types} {attribute} local function f(x: T0) return x end");
            assert_eq!(fixture.run(&with_functions(&functions, "return f(1)")), "1");
        }
    }
}
