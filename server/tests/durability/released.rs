//! Data folders that releases have written. They are never to be changed or made again, and every
//! later release must pass this.

use std::path::Path;

use serde_json::json;

use crate::expiry::{START, items, open_at};
use crate::fixture::{add, call};
use crate::folder::Folder;

fn copy_of(name: &str) -> Folder {
    let folder = Folder::new();
    let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/durability").join(name);
    for file in original.read_dir().unwrap().map(Result::unwrap) {
        std::fs::copy(file.path(), folder.path().join(file.file_name())).unwrap();
    }
    folder
}

/// It has a checkpoint and a segment after it, and its records expire in a thousand years.
#[test]
fn format_1_opens_whole() {
    let folder = copy_of("format-1");
    let db = folder.open();
    let contents = json!({
        "integers": [0, -1, 128, i64::MIN, i64::MAX, u64::MAX],
        "floats": [0.1234567890123456, -0.0, 1.0, 1e300],
        "document": {"gone": null, "no": false, "opts": {}, "tags": [], "yes": true},
        "ł/😀": "text\u{0}\n",
        "overwritten": "new",
        "n": 1,
        "bumped": 1,
    });
    assert_eq!(db.contents(), contents);

    let resent = db.keyed("once", "POST /v1/txn", json!({"ops": [add("n", 1)]}).to_string()).ok();
    let stats = json!({"attempts": 1, "futures": 0, "reruns": 0});
    assert_eq!(resent, json!({"results": [1], "version": 12, "stats": stats}));

    let [joined, pending] =
        ["2f40d01c0dbf146b9859dc7a0011b7bf", "f42da375c91a42e6adaff580e655e343"]
            .map(|handle| json!({"op": "join", "handle": handle}));
    let done = db.txn(json!([joined, pending, call("m.bump", json!([100]))]));
    assert_eq!(done.results(), json!([1, 11, 111]));
    drop(db);
    assert_eq!(folder.open().get("bumped"), 111);
}

#[test]
fn format_1_takes_deadlines() {
    let folder = copy_of("format-1");
    let db = open_at(&folder, START);
    let mut contents = db.contents();
    db.txn(json!([{"op": "expire", "key": "n", "ttl_ms": 10}])).ok();
    drop(db);

    let db = open_at(&folder, START + 9);
    assert_eq!(db.contents(), contents);
    assert_eq!(db.txn(json!([{"op": "expiry", "key": "n"}])).results(), json!([START + 10]));
    drop(db);
    contents.as_object_mut().unwrap().remove("n").unwrap();
    assert_eq!(open_at(&folder, START + 10).contents(), contents);
}

/// Its segment changes deadlines that its checkpoint has. It ends with the expiry of a key whose
/// deadline is in 2026, and which a clock that shows 1970 must not bring back.
#[test]
fn format_2_opens_whole() {
    const YEAR_3000: u64 = 32_503_680_000_000;
    let folder = copy_of("format-2");
    let document = json!({"gone": null, "p": 0.5, "tags": ["a"]});
    let all = json!([
        {"key": "document", "value": document, "expires_at_ms": YEAR_3000},
        {"key": "freed", "value": 11},
        {"key": "lasting", "value": 1},
        {"key": "n", "value": -7, "expires_at_ms": YEAR_3000 + 3},
        {"key": "renewed", "value": "text", "expires_at_ms": 253_402_300_799_999_u64},
    ]);
    assert_eq!(items(&open_at(&folder, 1)), all);
    assert_eq!(items(&open_at(&folder, YEAR_3000 + 3)), json!([all[1], all[2], all[4]]));
}
