//! `json.encode`, `json.decode`, `time.format` and `time.parse`.

use tinedb_proto::ErrorCode::{LimitExceeded, ProcedureError};
use tinedb_stm::Options;

use crate::fixture::{Fixture, assert_error, main_of};

#[test]
fn json_text_survives_decoding_and_encoding() {
    let fixture = Fixture::new();
    let source = main_of("return json.encode(json.decode(...))");
    for text in [
        r#"{"a":[],"b":{},"c":null,"d":[null,1.0,-0.0,1e+300,0.1],"é":"\n\"\u0000😀"}"#,
        "[9007199254740993,-9223372036854775808,18446744073709551615]",
        "9007199254740993",
        "null",
        "false",
        r#""""#,
    ] {
        let result = fixture.call(&Options::new(), &source, &[text.into()]).unwrap();
        assert_eq!(result.value, text.into());
    }
    fixture.assert_results(&[
        (
            "return json.encode({ b = 1, a = { json.null }, c = json.array() })",
            r#""{\"a\":[null],\"b\":1,\"c\":[]}""#,
        ),
        (
            "return { json.decode('null') == nil, json.decode(' [null] ')[1] == json.null }",
            "[true,true]",
        ),
        ("return kv.add('n', json.decode('9007199254740993'))", "9007199254740993"),
    ]);
    assert_eq!(
        fixture.run("local t = json.decode('[1]') return { main = function() return t end }"),
        "[1]"
    );
}

#[test]
fn what_is_no_json_is_an_error_that_can_be_caught() {
    let fixture = Fixture::new();
    fixture.assert_errors(
        ProcedureError,
        &[
            ("json.decode('{\\n\"a\" 1}')", "m:1: invalid JSON at line 2, column 5"),
            ("json.decode('')", "invalid JSON"),
            ("json.decode('1e999')", "does not fit"),
            ("json.decode(1)", "must be a string"),
            (r#"json.decode('"\xff"')"#, "UTF-8"),
            ("json.encode({ a = { 0/0 } })", "value.a[1] is NaN"),
            ("json.encode({ [1042] = 1 })", "use string keys"),
            ("local t = {} t.t = t json.encode(t)", "contains itself"),
        ],
    );
    fixture.assert_results(&[("return (pcall(json.decode, '['))", "false")]);
}

#[test]
fn json_keeps_to_the_limits_on_a_value() {
    let fixture = Fixture::with(1, |config| config.limits.value_bytes = 1000);
    for (body, limit) in [
        ("json.decode(('['):rep(65) .. (']'):rep(65))", "64 levels"),
        ("json.decode('[' .. ('0,'):rep(500) .. '0]')", "--max-value-size"),
        ("json.encode(table.create(200, 0.123456))", "--max-value-size"),
        ("local t = { 1 } for i = 1, 60 do t = { t, t } end json.encode(t)", "--max-value-size"),
    ] {
        assert_error(&fixture.fail(&main_of(body)), LimitExceeded, limit);
    }
}

#[test]
fn times_go_to_rfc_3339_and_back() {
    let fixture = Fixture::new();
    for (unix_ms, text) in [
        (0_i64, "1970-01-01T00:00:00.000Z"),
        (-1, "1969-12-31T23:59:59.999Z"),
        (951_782_400_050, "2000-02-29T00:00:00.050Z"),
        (-62_167_219_200_000, "0000-01-01T00:00:00.000Z"),
        (253_402_300_799_999, "9999-12-31T23:59:59.999Z"),
    ] {
        let body = format!("return {{ time.format({unix_ms}), time.parse('{text}') }}");
        assert_eq!(fixture.run(&main_of(&body)), format!(r#"["{text}",{unix_ms}]"#));
    }
    fixture.assert_results(&[
        ("return time.format(txn.now() + 0.9)", "\"2023-11-14T22:13:20.123Z\""),
        ("return time.parse('1970-01-01T02:00:01+02:00')", "1000"),
        ("return time.parse('1969-12-31t19:30:00.5-04:30')", "500"),
        ("return time.parse('1970-01-01 00:00:00.0019999999999z')", "1"),
        ("return time.parse('2016-12-31T23:59:60Z') == time.parse('2017-01-01T00:00:00Z')", "true"),
    ]);
}

#[test]
fn what_is_no_time_is_refused() {
    let fixture = Fixture::new();
    for text in [
        "",
        "2024-05-17",
        "2024-05-17T09:30:00",
        "2023-02-29T00:00:00Z",
        "2024-05-17T24:00:00Z",
        "2024-05-17T09:30:00Z!",
    ] {
        let error = fixture.fail(&main_of(&format!("time.parse('{text}')")));
        assert_error(&error, ProcedureError, "is no RFC 3339 time");
    }
    for argument in ["", "'1'", "0/0", "math.huge", "1e300", "253402300800000", "-62167219200001"] {
        let error = fixture.fail(&main_of(&format!("time.format({argument})")));
        assert_error(&error, ProcedureError, "must be Unix milliseconds");
    }
}
