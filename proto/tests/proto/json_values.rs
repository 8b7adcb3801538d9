use std::cmp::Ordering;

use proptest::prelude::*;
use tinedb_proto::{Error, ErrorCode, Limits, Value, json};

use crate::{nested_arrays, strategies, value};

fn refusal(json: impl AsRef<[u8]>) -> Error {
    json::decode_value(json.as_ref(), &Limits::default()).unwrap_err()
}

#[test]
fn integers_are_exact_to_64_bits() {
    assert_eq!(value("9007199254740993"), Value::Int(9_007_199_254_740_993));
    assert_eq!(value("-9223372036854775808"), Value::Int(i64::MIN));
    assert_eq!(value("9223372036854775808"), Value::UInt(1 << 63));
    assert_eq!(value("18446744073709551615"), Value::UInt(u64::MAX));
}

#[test]
fn numbers_beyond_64_bits_are_refused_and_never_rounded() {
    for json in ["18446744073709551616", "-9223372036854775809", "[{\"a\":1e400}]"] {
        let error = refusal(json);
        assert_eq!(error.code, ErrorCode::BadRequest);
        assert!(error.message.contains("does not fit in 64 bits"), "{error}");
    }
    assert!(refusal("9".repeat(1_000_000)).message.len() < 200);
    assert_eq!(value("1e20"), Value::Float(1e20));
    assert_eq!(value("100000000000000000000.0"), Value::Float(1e20));
}

#[test]
fn a_float_written_as_an_integer_is_that_float_if_no_digit_is_lost() {
    for (json, float) in [
        ("100000000000000000000", 1e20),
        ("-100000000000000000000", -1e20),
        ("123456789012345680000", 1.2345678901234568e20),
        ("18446744073709552000", 2_f64.powi(64)),
        ("-9223372036854776000", -(2_f64.powi(63))),
        (&format!("1{}", "0".repeat(308)), 1e308),
    ] {
        assert_eq!(value(&format!("[{json}]")), vec![Value::Float(float)].into());
    }
    for json in ["100000000000000000001", "123456789012345678000", &format!("1{}", "0".repeat(309))]
    {
        assert!(refusal(json).message.contains("does not fit in 64 bits"), "{json}");
    }
}

#[test]
fn a_negative_zero_serves_where_an_integer_belongs() {
    let ops = |zero| {
        let json = format!(
            r#"{{"ops":[{{"op":"add","key":"k","by":{zero}}},{{"op":"scan","limit":{zero}}}]}}"#
        );
        json::decode_ops(json.as_bytes(), &Limits::default()).unwrap()
    };
    assert_eq!(ops("-0"), ops("0"));
}

#[test]
fn floats_stay_floats_to_the_last_bit() {
    for json in ["1.0", "-0.0", "0.1234567890123456", "5e-324", "2.2250738585072014e-308"] {
        assert_eq!(value(json).to_string(), json);
    }
    assert_ne!(value("1.0"), value("1"));
    assert_ne!(value("-0.0"), value("0.0"));
    assert_eq!(value("-0"), value("-0.0"));
}

#[test]
fn empty_containers_and_nested_nulls_are_kept() {
    let json = r#"{"a":[],"b":{},"c":null,"d":[null]}"#;
    assert_eq!(value(json).to_string(), json);
}

#[test]
fn the_last_of_a_repeated_member_stands() {
    assert_eq!(value(r#"{"b":1,"a":2,"b":3}"#).to_string(), r#"{"a":2,"b":3}"#);
}

#[test]
fn a_byte_order_mark_and_any_line_end_are_accepted() {
    assert_eq!(value("\u{feff}\r\n[1,\r2]\n"), value("[1,2]"));
}

#[test]
fn escapes_are_decoded() {
    assert_eq!(value(r#""\u0142\ud83d\ude00\n\/\\\u0000""#), "ł😀\n/\\\0".into());
}

#[test]
fn malformed_json_is_refused_with_its_place() {
    let malformed = [
        "",
        "hello",
        "01",
        "1.",
        ".5",
        "+1",
        "-",
        "1e",
        "NaN",
        "[1,]",
        "[1 2]",
        "{\"a\"}",
        "{a:1}",
        "{\"a\":1,}",
        "'a'",
        "\"a",
        "\"\\",
        "\"\\ł\"",
        "\"\\ud800\"",
        "\"\t\"",
        "1 2",
        "nul",
        "ł",
    ];
    for json in malformed {
        let error = refusal(json);
        assert_eq!(error.code, ErrorCode::BadRequest);
        assert!(error.message.starts_with("invalid JSON at line 1"), "{json}: {error}");
    }
    assert!(refusal("[\n\"ł\" x]").message.contains("line 2, column 5"));
    assert!(refusal(b"\"\xE9\"").message.contains("byte 1 is not UTF-8"));
}

#[test]
fn nesting_stops_at_64_levels() {
    assert!(json::decode_value(nested_arrays(64).as_bytes(), &Limits::default()).is_ok());
    for json in [nested_arrays(65), "[".repeat(1_000_000), "{\"a\":".repeat(1_000_000)] {
        let error = refusal(json);
        assert_eq!(error.code, ErrorCode::LimitExceeded);
        assert!(error.message.contains("64 levels"), "{error}");
    }
}

#[test]
fn records_come_from_lines_or_from_one_array() {
    let records = |json| json::decode_records(json, &Limits::default());
    assert_eq!(records("{}\r\n\n 2\n").unwrap(), [(0, value("{}")), (6, value("2"))]);
    assert_eq!(records(" [{},\n2]").unwrap(), [(2, value("{}")), (6, value("2"))]);
    assert_eq!(records("").unwrap(), []);
    assert!(records("[1]\n[2]").is_err());
}

#[test]
fn numbers_of_different_kinds_compare_without_rounding() {
    for (left, right, order) in [
        ("9007199254740993", "9007199254740992.0", Ordering::Greater),
        ("18446744073709551615", "18446744073709551616.0", Ordering::Less),
        ("-1", "18446744073709551615", Ordering::Less),
        ("-1", "-1.5", Ordering::Greater),
        ("1", "1.5", Ordering::Less),
        ("0", "-0.0", Ordering::Equal),
        ("1", "-1e300", Ordering::Greater),
    ] {
        assert_eq!(value(left).compare_numbers(&value(right)), Some(order), "{left} {right}");
        assert_eq!(value(right).compare_numbers(&value(left)), Some(order.reverse()));
    }
    assert_eq!(value("1.0").compare_numbers(&value("\"1\"")), None);
}

proptest! {
    #[test]
    fn a_value_comes_back_the_same(original in strategies::value()) {
        prop_assert_eq!(&value(&original.to_string()), &original);
        prop_assert_eq!(&value(&serde_json::to_string_pretty(&original).unwrap()), &original);
    }

    #[test]
    fn damaged_json_is_judged_as_serde_json_judges_it(
        original in strategies::value(),
        damage in strategies::damage(),
    ) {
        let json = damage.apply(original.to_string().as_bytes());
        match (json::decode_value(&json, &Limits::default()), serde_json::from_slice::<Value>(&json)) {
            (Err(error), Ok(_)) => prop_assert!(error.message.contains("the integer"), "{}", error),
            (ours, theirs) => prop_assert_eq!(ours.ok(), theirs.ok()),
        }
    }
}
