use proptest::prelude::*;
use tinedb_proto::{Action, ErrorCode, Limit, Limits, Request, Value, check_key, json};

use crate::{nested_arrays, nested_ops, strategies, value};

#[test]
fn an_error_names_the_limit_and_its_flag() {
    let error = Limits::default().exceeded(Limit::ValueBytes);
    assert_eq!((error.code, error.code.http_status()), (ErrorCode::LimitExceeded, 413));
    assert!(error.message.contains("16 MiB") && error.message.contains("--max-value-size"));
}

#[test]
fn a_depth_set_too_high_is_named_as_it_is_enforced() {
    let mut limits = Limits::default();
    (limits.value_depth, limits.op_depth) = (1000, 1000);
    for (refusal, levels) in [
        (json::decode_value(nested_arrays(500).as_bytes(), &limits).err(), Limits::MAX_VALUE_DEPTH),
        (json::decode_txn(nested_ops(500, "").as_bytes(), &limits).err(), Limits::MAX_OP_DEPTH),
    ] {
        let message = refusal.unwrap().message;
        assert!(message.contains(&format!("limit of {levels} levels")), "{message}");
    }
}

#[test]
fn keys_are_measured_in_bytes() {
    assert!(check_key(&"ł".repeat(2048)).is_ok());
    assert!(check_key(&("ł".repeat(2048) + "a")).is_err());
    let request = Request::new(Action::Delete { key: "a".into() }, Some("".into()));
    assert!(Limits::default().check_request(&request).is_err());
}

#[test]
fn nested_operations_count_towards_the_limit() {
    let body = nested_ops(2, r#"{"op":"scan"},{"op":"scan"}"#);
    let mut limits = Limits::default();
    limits.ops = 4;
    let (ops, options) = json::decode_txn(body.as_bytes(), &limits).unwrap();
    let request = Action::Txn { ops, options }.into();
    assert_eq!(limits.check_request(&request), Ok(()));

    limits.ops = 3;
    let decoded = json::decode_txn(body.as_bytes(), &limits);
    for error in [decoded.unwrap_err(), limits.check_request(&request).unwrap_err()] {
        assert!(error.message.contains("--max-operations"), "{error}");
    }
}

#[test]
fn a_value_that_shares_its_parts_is_refused_without_being_expanded() {
    let doubled = (0..60).fold(value("1"), |half, _| Value::from(vec![half.clone(), half]));
    let mut limits = Limits::default();
    (limits.value_bytes, limits.reply_bytes) = (1000, 1000);
    assert_eq!(limits.check_value(&doubled), Err(limits.exceeded(Limit::ValueBytes)));
    assert_eq!(doubled.json_bytes(1000), None);
}

proptest! {
    #[test]
    fn a_value_measures_as_its_json(original in strategies::value()) {
        let json = original.to_string();
        let bytes = original.json_bytes(usize::MAX).unwrap();
        prop_assert!(bytes <= json.len());
        prop_assert_eq!(bytes < json.len(), json.contains('\\'));

        let mut limits = Limits::default();
        limits.value_bytes = bytes;
        prop_assert!(limits.check_value(&original).is_ok());
        limits.value_bytes -= 1;
        prop_assert!(limits.check_value(&original).is_err());
    }
}
