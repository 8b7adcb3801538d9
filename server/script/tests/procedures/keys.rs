//! The `kv` library.

use tinedb_proto::ErrorCode::{BadRequest, ProcedureError, WrongType};
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, main_of, with_functions};

const KEYS_OF: &str = "local function keys(range)
    local found = json.array() for key in kv.scan(range) do table.insert(found, key) end return found end";

fn with_letters() -> Fixture {
    let fixture = Fixture::new();
    for (key, value) in ["p/a", "p/b", "p/ł", "p/😀", "p0", "q"].into_iter().zip(1..) {
        fixture.put(key, &value.to_string());
    }
    fixture.put(b"\xFEmodule", "0");
    fixture
}

#[test]
fn get_put_and_delete() {
    let fixture = Fixture::new();
    fixture.assert_results(&[
        ("return kv.get('k') == nil", "true"),
        ("kv.put('k', false) return kv.get('k')", "false"),
        ("kv.put('ł', 'ó') kv.delete('k') kv.delete('never')", "null"),
    ]);
    assert_eq!([fixture.get("k"), fixture.get("ł")], ["null", "\"ó\""]);
}

#[test]
fn put_after_delete_stands() {
    let fixture = Fixture::new();
    fixture.assert_results(&[(
        "kv.put('k', 1) kv.delete('k') kv.put('k', 2) return kv.get('k')",
        "2",
    )]);
    assert_eq!(fixture.get("k"), "2");
}

#[test]
fn bad_keys_and_null_values_are_refused() {
    let fixture = Fixture::new();
    fixture.assert_errors(
        BadRequest,
        &[
            ("kv.get('')", "m:1: a key has 1 to 4096 bytes"),
            ("kv.put(('k'):rep(4097), 1)", "4097"),
            ("kv.put('k')", "kv.delete"),
            ("kv.put('k', json.null)", "kv.delete"),
        ],
    );
    fixture.assert_errors(
        ProcedureError,
        &[
            ("kv.get(5)", "m:1: a key must be a string, not 5"),
            ("kv.delete()", "not nil"),
            (r"kv.get('\xFEmodule')", "UTF-8"),
            (r"kv.scan({ start = '\xFE' })", "UTF-8"),
        ],
    );
}

#[test]
fn add_is_exact_over_64_bits() {
    let fixture = Fixture::new();
    fixture.put("big", "9007199254740992");
    fixture.put("top", "9223372036854775807");
    fixture.put("unsigned", "18446744073709551615");
    fixture.put("float", "1.0");
    fixture.assert_results(&[
        ("return { kv.add('n', 5), kv.add('n', -7), kv.add('n', -0) }", "[5,-2,-2]"),
        ("return kv.add('big', 1)", "9007199254740993"),
        ("return kv.add('n', kv.get('big'))", "9007199254740991"),
        ("return kv.add('unsigned', -1)", "18446744073709551614"),
    ]);
    fixture.assert_errors(
        WrongType,
        &[
            ("kv.add('top', 1)", "overflow"),
            ("kv.add('unsigned', 2)", "overflow"),
            ("kv.add('float', 1)", "m:1: cannot add 1 to \"float\": it holds a float"),
            ("kv.add('n', 1.5)", "not 1.5"),
            ("kv.add('n', '1')", "not string"),
            ("kv.add('n', 0/0)", "not NaN"),
        ],
    );
}

#[test]
fn a_negated_zero_is_still_a_count() {
    let fixture = Fixture::new();
    fixture.put("stored", "-0");
    fixture.put("floats", "[0.0,-0.0,-0.0]");
    for zero in ["-n", "n * -5", "math.ceil(-0.5)", "math.round(-0.2)", "n // -3"] {
        let body =
            format!("local n = 0 kv.put('c', {zero}) kv.put('d', {{ n = {zero} }}) return {zero}");
        assert_eq!(fixture.run(&main_of(&body)), "0");
        assert_eq!([fixture.get("c"), fixture.get("d")], ["0", r#"{"n":0}"#]);
        fixture.assert_results(&[("return kv.add('c', 1)", "1")]);
    }
    fixture.assert_results(&[
        ("return kv.add('stored', 2)", "2"),
        ("local t = kv.get('floats') t[1], t[2] = -t[1], -t[2] return t", "[0,0,-0.0]"),
    ]);
}

#[test]
fn a_read_only_transaction_refuses_writes() {
    let error = Fixture::new()
        .call(&Options::new().read_only(true), &main_of("kv.put('k', 1)"), &[])
        .unwrap_err();
    assert_error(&error, BadRequest, "m:1: the transaction is read-only");
}

#[test]
fn scan_takes_every_field_of_a_range() {
    let fixture = with_letters();
    for (range, expected) in [
        ("", r#"["p/a","p/b","p/ł","p/😀","p0","q"]"#),
        ("{ prefix = 'p/' }", r#"["p/a","p/b","p/ł","p/😀"]"#),
        ("{ start = 'p/b', ['end'] = 'p0' }", r#"["p/b","p/ł","p/😀"]"#),
        ("{ reverse = true, limit = 2, prefix = json.null }", r#"["q","p0"]"#),
        ("{ limit = 0 }", "[]"),
        ("{ start = 'z', ['end'] = 'a' }", "[]"),
    ] {
        assert_eq!(
            fixture.run(&with_functions(KEYS_OF, &format!("return keys({range})"))),
            expected
        );
    }
    fixture.assert_errors(
        ProcedureError,
        &[
            ("kv.scan('p/')", "must be a table"),
            ("kv.scan({ prefx = 'p' })", "no field \"prefx\""),
            ("kv.scan({ limit = -1 })", "limit must be"),
            ("kv.scan({ reverse = 1 })", "reverse must be"),
        ],
    );
}

#[test]
fn scan_is_lazy_and_sees_the_writes_so_far() {
    with_letters().assert_results(&[
        ("local sum = 0 for _, n in kv.scan({ prefix = 'p/' }) do sum += n end return sum", "10"),
        ("for _, n in kv.scan() do return _ end", "\"p/a\""),
        ("local step = kv.scan() for _, n in step do break end return (step())", "\"p/b\""),
        (
            "local step = kv.scan({ prefix = 'q' }) step() return step() == nil and step() == nil",
            "true",
        ),
        ("for i = 1, 5000 do kv.scan()() end return true", "true"),
        (
            "local seen = {} for key, n in kv.scan({ prefix = 'p/' }) do
               table.insert(seen, n) kv.put('p/b', 20) kv.delete('p/ł') end return seen",
            "[1,20,4]",
        ),
    ]);
}

#[test]
fn split_covers_a_range_exactly_and_in_its_order() {
    let fixture = with_letters();
    fixture.run(&main_of(r"for i = 1, 1000 do kv.put(`n\u{10FFFF}{i}`, i) end"));
    let ranges = [
        "nil",
        r"{ prefix = 'n\u{10FFFF}' }",
        "{ prefix = 'n', reverse = true }",
        "{ start = 'o', ['end'] = 'q' }",
        "{ prefix = 'none' }",
    ];
    for range in ranges {
        for count in [1, 3, 16, 5000] {
            let body = format!(
                "local parts, found = kv.split({range}, {count}), json.array()
                 assert(#parts >= 1 and #parts <= {count})
                 for _, part in txn.map(M.keys, parts) do table.move(part, 1, #part, #found + 1, found) end
                 return found"
            );
            let functions = format!("{KEYS_OF} M.keys = keys");
            let whole = fixture.run(&with_functions(&functions, &format!("return keys({range})")));
            assert_eq!(
                fixture.run(&with_functions(&functions, &body)),
                whole,
                "{range} in {count}"
            );
        }
    }
    fixture.assert_results(&[("return #kv.split({ prefix = 'n' }, 4)", "4")]);
    fixture.assert_errors(
        ProcedureError,
        &[("kv.split({}, 0)", "positive integer"), ("kv.split({ limit = 1 }, 2)", "limit")],
    );
}
