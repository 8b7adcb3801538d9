//! The JSON reader agrees with serde_json, and what it reads comes back the same.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tinedb_proto::{Action, ErrorCode, Limits, Value, json};

fuzz_target!(|input: &[u8]| {
    let limits = Limits::default();
    let unmarked = input.strip_prefix("\u{feff}".as_bytes()).unwrap_or(input);
    match (json::decode_value(input, &limits), serde_json::from_slice::<Value>(unmarked)) {
        (Ok(ours), theirs) => {
            assert_eq!(theirs.ok().as_ref(), Some(&ours));
            assert_eq!(json::decode_value(ours.to_string().as_bytes(), &limits), Ok(ours));
        }
        // serde_json rounds a large integer, and nests deeper.
        (Err(error), Ok(_)) => assert!(
            error.code == ErrorCode::LimitExceeded || error.message.starts_with("the integer"),
            "{error}"
        ),
        (Err(_), Err(_)) => {}
    }

    if let Ok((ops, options)) = json::decode_txn(input, &limits) {
        assert!(serde_json::from_slice::<serde_json::Value>(unmarked).is_ok() || is_deep(input));
        _ = limits.check_request(&Action::Txn { ops, options }.into());
    }
    _ = json::decode_ops(input, &limits);
    _ = json::decode_options(input, &limits);
    _ = json::decode_tuning(input, &limits);
    if let Ok(text) = str::from_utf8(input) {
        for (offset, _) in json::decode_records(text, &limits).unwrap_or_default() {
            assert!(offset < text.len() && text.is_char_boundary(offset));
        }
    }
});

/// Whether `json` may nest past serde_json's limit.
fn is_deep(json: &[u8]) -> bool {
    json.iter().filter(|byte| matches!(byte, b'[' | b'{')).count() >= 128
}
