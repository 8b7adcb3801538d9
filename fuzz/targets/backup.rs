//! A backup that is accepted is written back as the same records, and no part of it is accepted.
//!
//! No fuzzer guesses a checksum, so the input is also tried between a valid first and last line.

#![no_main]

#[allow(dead_code, reason = "only backups are used")]
#[path = "../../server/src/bin/tinedb/formats/mod.rs"]
mod formats;

use formats::backup::{Reader, SIGNATURE, Writer};
use formats::{Content, Result};
use libfuzzer_sys::fuzz_target;

/// The records up to the end or the first refusal, and which of the two it was.
fn read(file: &[u8]) -> (Vec<Content>, Result<()>) {
    let mut contents = Vec::new();
    let outcome = Reader::new(file).and_then(|mut reader| {
        while let Some(record) = reader.read()? {
            contents.push(record.content);
        }
        Ok(())
    });
    (contents, outcome)
}

fn sealed(lines: &[u8]) -> Vec<u8> {
    let file = [SIGNATURE.as_bytes(), b"1}\n", lines].concat();
    let contents = read(&file).0;
    let keys = contents.iter().filter(|content| matches!(content, Content::Key(_))).count();
    let (modules, hash) = (contents.len() - keys, blake3::hash(&file));
    let last = format!("{{\"keys\":{keys},\"modules\":{modules},\"blake3\":\"{hash}\"}}\n");
    [file, last.into_bytes()].concat()
}

fuzz_target!(|input: &[u8]| {
    for file in [input, &sealed(input)] {
        let (contents, Ok(())) = read(file) else { continue };
        let mut again = Vec::new();
        let mut writer = Writer::new(&mut again).unwrap();
        contents.iter().for_each(|content| writer.write(content).unwrap());
        writer.finish().unwrap();
        let (reread, outcome) = read(&again);
        assert!(outcome.is_ok() && reread == contents);

        let cut = crc32fast::hash(input) as usize % file.len();
        assert!(read(&file[..cut]).1.is_err());
    }
});
