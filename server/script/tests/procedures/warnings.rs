//! Mistakes that Luau accepts: a warning on loading, and a name in the error that they cause.

use tinedb_proto::ErrorCode::ProcedureError;

use crate::fixture::{Fixture, assert_error, main_of};

fn warnings(body: &str) -> Vec<String> {
    Fixture::new().runtime.compile("m", &main_of(body)).unwrap().warnings().to_vec()
}

#[track_caller]
fn assert_warnings(body: &str, starts: &[&str]) {
    let found = warnings(body);
    let matches = found.iter().zip(starts).all(|(warning, start)| warning.starts_with(start));
    assert!(found.len() == starts.len() && matches, "{found:?} for {body}");
}

#[test]
fn an_integer_that_is_rounded_gets_a_warning() {
    for literal in [
        "9007199254740993",
        "9_007_199_254_740_993",
        "09007199254740993",
        "9223372036854775807",
        "18446744073709551615",
        "100000000000000000001",
        "0x20000000000001",
        "0XFFFFFFFFFFFFFFFF",
        "0x10000000000000000",
        &format!("0b1{}1", "0".repeat(52)),
    ] {
        let start = format!("m:3: the integer `{literal}` is rounded");
        for expression in ["N", "-N", "{ id = N }", "`id:{N}`", "'id:'..N"] {
            assert_warnings(&format!("\n\nreturn {}", expression.replace('N', literal)), &[&start]);
        }
    }
    assert_warnings("return 9007199254740993.0", &["m:1: the integer `9007199254740993`"]);
}

#[test]
fn other_numbers_get_none() {
    assert_warnings(
        "local x9007199254740993 = 0 -- 9007199254740993
         return { 9007199254740992, 9007199254740994, 100000000000000000000, 0x20000000000000, 000,
           0.9007199254740993, .9007199254740993, 9007199254740993.5, 9007199254740993e-5, 1e300,
           '9007199254740993', [[9007199254740993]], `9007199254740993` }",
        &[],
    );
}

#[test]
fn unknown_names_and_assigned_globals_get_one_warning_each() {
    assert_warnings(
        "total = 0
         for _, v in kv.scan() do total += vlaue + vlaue end
         kv.gte('a') txn['frok']()
         function helper() return json.nil_, math.flor, os.time() end
         return helper(), vlaue",
        &[
            "m:1: `total` is assigned as a global",
            "m:2: there is no global `vlaue`",
            "m:3: there is no `kv.gte` (kv has add, ",
            "m:3: there is no `txn.frok`",
            "m:4: `helper` is assigned as a global",
            "m:4: there is no `json.nil_`",
            "m:4: there is no `math.flor`",
            "m:4: there is no global `os`",
        ],
    );
}

#[test]
fn locals_fields_and_types_are_no_globals() {
    assert_warnings(
        "type Row = { kv: Unknown }
         local function f(txn: Row, ...) local json = { own = true, [2] = 1.5 } return txn.own, json.own end
         local t = { field = 1, kv = {}, none = nil } t.field = t.kv.anything
         for key, value in kv.scan() do if key == 'a' or value > 1 then f(key, math.max(1, 2, value)) end end
         return json.null, math.pi, ('x'):upper(), `{select('#', ...)}`, M.other",
        &[],
    );
}

/// Past 1,024 constants the compiler reads globals in another way, and past 255 lines it records
/// their lines in groups.
#[test]
fn a_long_function_is_reviewed_too() {
    let long: String = (0..2000).map(|n| format!("kv.get('key {n}')\n")).collect();
    assert_warnings(
        &format!("{long} txn.now() txn.frok()\nnothing()"),
        &["m:2001: there is no `txn.frok`", "m:2002: there is no global `nothing`"],
    );
    let found = warnings(&(0..80).map(|n| format!("f{n}()\n")).collect::<String>());
    assert_eq!((found.len(), found[50].as_str()), (51, "m: and 30 more"));
}

#[test]
fn an_error_names_the_missing_global_or_member() {
    let fixture = Fixture::new();
    fixture.assert_errors(
        ProcedureError,
        &[
            ("\nprnt('hi')", "m:2: attempt to call a nil value; there is no global `prnt`"),
            ("\nkv.gte(\n'a'\n)", "m:2: attempt to call a nil value; there is no `kv.gte` (kv has"),
            ("return string.splt('a')", "there is no `string.splt`"),
            ("return os.time()", "there is no global `os`"),
            ("return 1 + amont", "there is no global `amont`"),
            ("return 'a' .. nmae", "there is no global `nmae`"),
            ("for _ in itmes do end", "there is no global `itmes`"),
            ("return math.floor(amont)", "there is no global `amont`"),
            ("return kv.get(kye)", "there is no global `kye`"),
            ("txn.fork(prat)", "there is no global `prat`"),
            ("assert(txn.try(function() prnt() end))", "there is no global `prnt`"),
        ],
    );
    assert_error(&fixture.fail("\nsetup() return {}"), ProcedureError, "no global `setup`");
    for body in ["local f = typo\nf()", "if not typo then error('it is nil') end"] {
        assert!(!fixture.fail(&main_of(body)).message.contains("typo"));
    }
}
