//! Logs that were cut short, padded, changed, or written by a later release.

use std::fs;

use serde_json::{Value, json};

use crate::fixture::put;
use crate::folder::Folder;
use crate::process::Process;

/// Three transactions of two keys each, and the size of the log after each.
fn killed_folder() -> (Folder, Vec<usize>) {
    let folder = Folder::new();
    let server = Process::start(&folder, &[]);
    let sizes = (1..=3).map(|n| {
        server.txn(json!([put("a", n), put("b", "x".repeat(100 * n))])).ok();
        fs::read(folder.last_segment()).unwrap().len()
    });
    let sizes = sizes.collect();
    (folder, sizes)
}

fn after(transactions: usize) -> Value {
    json!({"a": transactions, "b": "x".repeat(100 * transactions)})
}

fn change(folder: &Folder, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(folder.last_segment()).unwrap();
    edit(&mut bytes);
    fs::write(folder.last_segment(), bytes).unwrap();
}

#[test]
fn a_last_record_that_was_cut_short_is_dropped_whole() {
    let (folder, sizes) = killed_folder();
    change(&folder, |bytes| bytes.truncate((sizes[1] + sizes[2]) / 2));
    let db = folder.open();
    assert_eq!(db.contents(), after(2));
    db.put("a", "later");
    drop(db);
    assert_eq!(folder.open().get("a"), "later");
}

#[test]
fn zeros_after_the_last_record_lose_nothing() {
    let (folder, _) = killed_folder();
    change(&folder, |bytes| bytes.extend([0; 4096]));
    assert_eq!(folder.open().contents(), after(3));
}

#[test]
fn a_flipped_byte_is_refused_with_its_file_and_offset() {
    for record in [1, 2] {
        let (folder, sizes) = killed_folder();
        change(&folder, |bytes| bytes[(sizes[record - 1] + sizes[record]) / 2] ^= 1);
        let (file, offset) = (folder.last_segment(), sizes[record - 1]);
        let (message, place) =
            (folder.refusal(), format!("{} is damaged at offset {offset}:", file.display()));
        assert!(message.contains(&place), "{message}");

        // The way out that the manual gives.
        change(&folder, |bytes| bytes.truncate(offset));
        assert_eq!(folder.open().contents(), after(record));
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (folder, _) = killed_folder();
    change(&folder, |bytes| bytes[8..12].copy_from_slice(&99_u32.to_le_bytes()));
    let message = folder.refusal();
    let expected = format!("{} has format version 99", folder.last_segment().display());
    assert!(message.contains(&expected), "{message}");
}
