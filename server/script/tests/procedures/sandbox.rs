//! What a procedure cannot reach, change or depend on.

use tinedb_proto::ErrorCode::ProcedureError;
use tinedb_stm::Options;

use crate::fixture::{Fixture, NOW_MS, assert_error, main_of};

#[test]
fn the_ways_out_are_absent() {
    let fixture = Fixture::new();
    for name in "loadstring load getfenv setfenv os io debug coroutine gcinfo collectgarbage newproxy _G vector \
                 string.dump table.foreach table.foreachi"
        .split(' ')
    {
        assert_eq!(fixture.run(&main_of(&format!("return {name} == nil"))), "true", "{name}");
    }
    fixture.assert_errors(
        ProcedureError,
        &[("return vector.create(1, 2, 3)", "attempt to index nil")],
    );
}

#[test]
fn the_library_cannot_be_changed() {
    let fixture = Fixture::new();
    for library in [
        "kv",
        "txn",
        "json",
        "math",
        "string",
        "table",
        "bit32",
        "utf8",
        "buffer",
        "getmetatable('')",
        "getmetatable('').__index",
    ] {
        for change in [
            "t.x = 1",
            "rawset(t, 'x', 1)",
            "table.insert(t, 1)",
            "table.clear(t)",
            "setmetatable(t, {})",
        ] {
            assert_error(
                &fixture.fail(&main_of(&format!("local t = {library} {change}"))),
                ProcedureError,
                "readonly",
            );
        }
    }
    fixture.assert_results(&[(
        "return { getmetatable(json.null), getmetatable(json.array()) == nil }",
        r#"["null",true]"#,
    )]);
}

#[test]
fn no_address_shows() {
    Fixture::new().assert_results(&[
        ("return { tostring({}), tostring(M.main), tostring(buffer.create(1)), tostring(json.null) }", r#"["table","function","buffer","null"]"#),
        ("return `{ {} } {kv.get} {nil} {1.5}`", "\"table function nil 1.5\""),
        ("return string.format('%% %5.1f %* %-6s|', 1, {}, {})", "\"%   1.0 table table |\""),
        ("return tostring(setmetatable({}, { __tostring = function() return 'own' end }))", "\"own\""),
    ]);
}

#[test]
fn the_order_of_addresses_does_not_show() {
    let fixture = Fixture::new();
    for walk in [
        "for k in t do end",
        "for _, v in t do end",
        "for k in pairs(t) do end",
        "for k in next, t do end",
        "next(t, 1)",
    ] {
        let error = fixture
            .fail(&main_of(&format!("local t = {{ 'item', [{{}}] = 1, [{{}}] = 2 }} {walk}")));
        assert_error(
            &error,
            ProcedureError,
            "m:1: cannot iterate over a table with a table as a key",
        );
    }
    fixture.assert_results(&[(
        "local node = {} local seen = { [node] = true } return seen[node]",
        "true",
    )]);
}

#[test]
fn the_collector_does_not_show() {
    Fixture::new()
        .assert_errors(ProcedureError, &[("setmetatable({}, { __mode = 'v' })", "weak tables")]);
}

#[test]
fn time_and_random_numbers_come_from_the_context() {
    let mut fixture = Fixture::new();
    fixture.assert_results(&[
        ("local first = txn.now() txn.sleep(2) return first == txn.now() and first", &NOW_MS.to_string()),
        ("math.randomseed(1) local a = math.random() math.randomseed(1) return a == math.random()", "true"),
        ("local seen = {} for i = 1, 200 do
            local x = math.random() assert(x >= 0 and x < 1) seen[math.random(3)] = 1 seen[math.random(4, 5)] = 1
          end return seen", "[1,1,1,1,1]"),
    ]);
    fixture.assert_errors(
        ProcedureError,
        &[("math.random(0)", "interval is empty"), ("math.random(0/0)", "finite number")],
    );
    let source = main_of("return math.random()");
    let first = fixture.run(&source);
    assert_eq!(fixture.run(&source), first);
    fixture.context = fixture.context.branch(1);
    assert_ne!(fixture.run(&source), first);
}

#[test]
fn sleep_is_off_unless_enabled() {
    let fixture = Fixture::with(1, |config| config.enable_sleep = false);
    assert_error(
        &fixture.call(&Options::new(), &main_of("txn.sleep(1)"), &[]).unwrap_err(),
        ProcedureError,
        "--enable-sleep",
    );
    Fixture::new().assert_errors(
        ProcedureError,
        &[("txn.sleep(-1)", "not -1"), ("txn.sleep(0/0)", "not NaN")],
    );
}

/// Luau's native code generator gives 7 here, the value that `c` had before.
#[test]
fn a_length_is_not_mistaken_for_an_earlier_value() {
    let source = "return {main=function(a,b,c,d,e) local t,o={},{n=a%2} c=#t o.n=d return {c} end}";
    let arguments = ["3", "10", "7", "22", "5"].map(crate::fixture::json);
    let result = Fixture::new().call(&Options::new(), source, &arguments).unwrap();
    assert_eq!(result.value.to_string(), "[0]");
}
