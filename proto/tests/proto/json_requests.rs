use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;
use tinedb_proto::{Action, Error, ErrorCode, Limits, Op, Options, Ordering, Reply, Result};
use tinedb_proto::{Stats, TuningSetting, TxnReply, Value, json};

use crate::{nested_arrays, nested_ops, strategies, value};

/// Does what a server does with the body of `POST /v1/txn`.
fn accept(body: &str) -> Result<Vec<Op>> {
    let limits = Limits::default();
    let (ops, options) = json::decode_txn(body.as_bytes(), &limits)?;
    limits.check_request(&Action::Txn { ops: ops.clone(), options }.into())?;
    Ok(ops.to_vec())
}

fn accept_op(op: &str) -> Op {
    accept(&nested_ops(0, op)).unwrap().remove(0)
}

#[test]
fn fields_come_in_any_order_and_null_leaves_one_out() {
    assert_eq!(accept_op(r#"{"by":-5,"key":"a","op":"add"}"#), Op::Add { key: "a".into(), by: -5 });
    assert_eq!(accept_op(r#"{"op":"scan","start":null}"#), Op::Scan(Box::default()));
    let call = Op::Call { function: "m.f".into(), args: [].into() };
    assert_eq!(accept_op(r#"{"op":"call","function":"m.f"}"#), call);
}

#[test]
fn equals_null_is_told_from_no_equals() {
    let equals = |op| match accept_op(op) {
        Op::Check { condition, .. } => condition.equals,
        other => panic!("{other:?}"),
    };
    assert_eq!(equals(r#"{"op":"check","key":"a","equals":null}"#), Some(Value::Null));
    assert_eq!(equals(r#"{"op":"check","key":"a","exists":true}"#), None);
}

#[test]
fn a_bad_operation_is_refused_by_name_and_path() {
    for (op, cause) in [
        (r#"{"op":"get","key":"a","colour":1}"#, "unknown field `colour`; `get` takes `key`"),
        (r#"{"colour":1,"op":"get","key":"a"}"#, "`colour`"),
        (r#"{"value":1,"op":"get","key":"a"}"#, "unknown field `value`"),
        (r#"{"op":"call","key":"m.f"}"#, "unknown field `key`"),
        (r#"{"op":"try","id":"a","ops":[]}"#, "unknown field `id`"),
        (r#"{"op":"get","key":"a","key":"b"}"#, "`key` is given twice"),
        (r#"{"op":"increment","amount":1}"#, "unknown op `increment`"),
        (r#"{"key":"a"}"#, "needs the field `op`"),
        (r#"{"op":"put","key":"a"}"#, "needs the field `value`"),
        (r#"{"op":"fork","ops":[]}"#, "needs the field `id`"),
        (r#"{"op":"put","key":"a","value":null}"#, "use delete"),
        (r#"{"op":"put","key":"a","value":[18446744073709551616]}"#, "64 bits"),
        (r#"{"op":"get","key":""}"#, "1 to 4096 bytes"),
        (r#"{"op":"get","key":7}"#, "`key` must be a string, not 7"),
        (r#"{"op":"add","key":"a","by":1.0}"#, "`by` must be a signed 64-bit integer"),
        (r#"{"op":"add","key":"a","by":9223372036854775808}"#, "`by` must be"),
        (r#"{"op":"check","key":"a"}"#, "at least one of"),
        (r#"{"op":"check","key":"a","min":"5"}"#, "`min` must be a number"),
        (r#"{"op":"scan","limit":-1}"#, "`limit` must be"),
        (r#"{"op":"call","function":"m.f","args":{}}"#, "`args` must be an array"),
        (r#"{"op":"scan","fields":"a"}"#, "`fields` must be an array"),
        (r#"{"op":"scan","fields":["a",1]}"#, "`fields` must be an array of strings, not 1"),
        (r#"{"op":"scan","fields":[],"keys_only":true}"#, "exclude each other"),
        (r#"{"op":"count","keys_only":true}"#, "unknown field `keys_only`"),
        (r#"{"op":"delete_range","limit":1,"prefix":null}"#, "at least one of `prefix`"),
        (r#"{"op":"patch","key":"a"}"#, "needs the field `patch`"),
        (r#"{"op":"patch","key":"a","value":{}}"#, "unknown field `value`"),
        (r#"{"op":"put","key":"a","value":1,"ttl_ms":0}"#, "`ttl_ms` must be at least 1"),
        (r#"{"op":"put","key":"a","value":1,"ttl_ms":1,"keep_expiry":true}"#, "exclude each"),
        (r#"{"op":"put","key":"a","value":null,"ttl_ms":1}"#, "use delete"),
        (r#"{"op":"expire","key":"a","ttl_ms":1,"expires_at_ms":1}"#, "exclude each other"),
        (r#"{"op":"expire","key":"a","expires_at_ms":253402300800000}"#, "year 9999"),
        (r#"{"op":"expire","key":"a","keep_expiry":true}"#, "unknown field `keep_expiry`"),
        (r#"{"op":"join"}"#, "exactly one of"),
        (r#"{"op":"join","id":"a","handle":"b"}"#, "exactly one of"),
        ("5", "an operation must be an object"),
    ] {
        let error = accept(&nested_ops(2, &format!(r#"{{"op":"scan"}},{op}"#))).unwrap_err();
        assert_eq!((error.code, &error.op), (ErrorCode::BadRequest, &Some(vec![0, 0, 1])), "{op}");
        assert!(error.message.contains(cause), "{op}: {error}");
    }
}

#[test]
fn a_bad_body_is_refused_by_name() {
    for (body, cause) in [
        ("", "expected an object"),
        ("[]", "the body must be an object"),
        ("{}", "needs the field `ops`"),
        (r#"{"ops":[],"timeout":5}"#, "unknown field `timeout`"),
        (r#"{"ops":[],"ops":[]}"#, "given twice"),
        (r#"{"ops":[],"ordering":"loose"}"#, "`loose`"),
        (r#"{"ops":[],"read_only":1}"#, "`read_only` must be true or false"),
        (r#"{"ops":[],"timeout_ms":0}"#, "at least 1"),
    ] {
        let error = accept(body).unwrap_err();
        assert_eq!((error.code, &error.op), (ErrorCode::BadRequest, &None), "{body}");
        assert!(error.message.contains(cause), "{body}: {error}");
    }
}

#[test]
fn each_route_takes_only_its_own_fields() {
    let limits = &Limits::default();
    assert_eq!(json::decode_options(b" \n", limits), Ok(Options::new()));
    let weak = Options::new().ordering(Ordering::Weak);
    assert_eq!(json::decode_options(br#"{"ordering":"weak"}"#, limits), Ok(weak));
    assert!(json::decode_options(br#"{"ops":[]}"#, limits).is_err());
    assert!(json::decode_ops(br#"{"ops":[]}"#, limits).is_ok());
    assert!(json::decode_ops(br#"{"ops":[],"ordering":"weak"}"#, limits).is_err());
}

#[test]
fn a_tuning_setting_is_whole_or_refused() {
    let decode = |body: &str| json::decode_tuning(body.as_bytes(), &Limits::default());
    for setting in [TuningSetting::Auto, TuningSetting::Fixed { top_level: 1, futures_per_txn: 2 }]
    {
        assert_eq!(decode(&json!(setting).to_string()), Ok(setting));
    }
    for body in ["{}", r#"{"mode":"auto","top_level":1}"#, r#"{"mode":"fixed","top_level":1}"#] {
        assert_eq!(decode(body).unwrap_err().code, ErrorCode::BadRequest);
    }
}

#[test]
fn the_deepest_value_fits_inside_the_deepest_fork() {
    let put = |levels| format!(r#"{{"op":"put","key":"a","value":{}}}"#, nested_arrays(levels));
    let call = format!(r#"{{"op":"call","function":"m.f","args":[{}]}}"#, nested_arrays(64));
    assert!(accept(&nested_ops(24, &put(64))).is_ok());
    assert!(accept(&nested_ops(24, &call)).is_ok());
    for (body, limit) in [
        (nested_ops(24, &put(65)), "64 levels"),
        (nested_ops(25, ""), "24 levels"),
        (nested_ops(100_000, ""), "24 levels"),
    ] {
        let error = accept(&body).unwrap_err();
        assert_eq!(error.code, ErrorCode::LimitExceeded);
        assert!(error.message.contains(limit), "{error}");
    }
}

#[test]
fn replies_and_errors_have_the_shapes_of_the_routes() {
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let txn = TxnReply { results: vec![Value::Null], version: 7, stats: Stats::new(1, 2, 3) };
    assert_eq!(
        text(json::encode_reply(&Reply::Txn(txn))),
        r#"{"results":[null],"version":7,"stats":{"attempts":1,"futures":2,"reruns":3}}"#
    );
    assert_eq!(text(json::encode_reply(&Reply::Begun("a".into()))), r#"{"id":"a"}"#);

    let plain = Error::new(ErrorCode::TxnExpired, "late");
    let encoded = text(json::encode_error(&plain));
    assert_eq!(encoded, r#"{"error":{"code":"txn_expired","message":"late"}}"#);
    let full = plain.in_op(2).in_op(0).with_value(5.into());
    assert_eq!(value(&text(json::encode_error(&full))).get("error"), Some(&full.to_value()));
    assert_eq!(full.to_value().get("op"), Some(&value("[0,2]")));
}

proptest! {
    #[test]
    fn a_transaction_comes_back_the_same(ops in strategies::ops(), options in strategies::options()) {
        let mut body = json!(options);
        body["ops"] = json!(ops);
        let decoded = json::decode_txn(body.to_string().as_bytes(), &Limits::default());
        prop_assert_eq!(decoded, Ok((ops, options)));
    }

    #[test]
    fn any_bytes_decode_or_are_a_bad_request(
        noise in vec(any::<u8>(), 0..64),
        ops in strategies::ops(),
        damage in strategies::damage(),
    ) {
        for body in [noise, damage.apply(json!({ "ops": ops }).to_string().as_bytes())] {
            if let Err(error) = json::decode_txn(&body, &Limits::default()) {
                prop_assert_eq!(error.code, ErrorCode::BadRequest);
            }
        }
    }
}
