//! Data folders that releases have written. They are never to be changed or made again, and every
//! later release must pass this.

use std::path::Path;

use serde_json::json;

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
