//! Reads a file as text, in whichever encoding it has.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tinedb_proto::quote;

use super::lines::Lines;
use super::{Failure, Result};

/// Files that get mistaken for text: their first bytes, and what to do instead.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"PK\x03\x04", "this is a spreadsheet or a zip archive; save or unpack it as CSV"),
    (b"\xD0\xCF\x11\xE0", "this is a spreadsheet; save it as CSV"),
    (b"\x1F\x8B", "this is compressed; pipe it through gunzip, and give - as the file"),
    (b"\xFF\xFE\0\0", "this is UTF-32; save it as UTF-8"),
    (b"\0\0\xFE\xFF", "this is UTF-32; save it as UTF-8"),
];

/// What to assume of a file that has no byte-order mark.
#[derive(Clone, Copy)]
pub enum Assume {
    /// UTF-8 or UTF-16, in a command with no flag for anything else.
    Unicode,
    /// The same, in a command whose `--encoding` was left out.
    UnicodeByDefault,
    Encoding(&'static Encoding),
}

/// The name of `path` in messages.
pub fn name(path: &Path) -> String {
    if path == "-" { "standard input".to_owned() } else { path.display().to_string() }
}

/// Reads a file, or standard input for `-`.
pub fn read(path: &Path, assume: Assume) -> Result<String> {
    let bytes = if path == "-" {
        let mut bytes = Vec::new();
        io::stdin().read_to_end(&mut bytes).map(|_| bytes)
    } else {
        std::fs::read(path)
    };
    let bytes = bytes.map_err(|error| Failure::new(format!("cannot be read: {error}")));
    bytes.and_then(|bytes| decode(&bytes, assume)).map_err(|failure| failure.at(name(path)))
}

fn decode(bytes: &[u8], assume: Assume) -> Result<String> {
    if let Some((_, advice)) = NOT_TEXT.iter().find(|(magic, _)| bytes.starts_with(magic)) {
        return Err(Failure::new(*advice));
    }
    let (encoding, mark_bytes) = Encoding::for_bom(bytes).unwrap_or(match (assume, bytes) {
        (Assume::Encoding(encoding), _) => (encoding, 0),
        // Text begins with ASCII as a rule, which UTF-16 pads with a zero.
        (_, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (_, [0, 1..=255, ..]) => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let bytes = &bytes[mark_bytes..];
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let (mut text, mut used_bytes) = (String::new(), 0);
    loop {
        let rest = &bytes[used_bytes..];
        text.reserve(rest.len() + 16);
        let (result, read) = decoder.decode_to_string_without_replacement(rest, &mut text, true);
        used_bytes += read;
        match result {
            DecoderResult::InputEmpty => return Ok(text),
            DecoderResult::OutputFull => {}
            DecoderResult::Malformed(..) => break,
        }
    }
    let advice = match assume {
        Assume::UnicodeByDefault if mark_bytes == 0 && encoding == UTF_8 => {
            code_page_advice(bytes, text.len())
        }
        Assume::Encoding(_) if mark_bytes == 0 => "check --encoding".to_owned(),
        _ => "save the file as UTF-8".to_owned(),
    };
    let line = Lines::new(&text).at(text.len());
    Err(Failure::on_line(line, format!("this is not {}; {advice}", encoding.name())))
}

/// Any bytes are valid in most code pages, so only a person can tell which one is meant.
fn code_page_advice(bytes: &[u8], offset: usize) -> String {
    let nearby = &bytes[offset.saturating_sub(12)..bytes.len().min(offset + 12)];
    format!(
        "name the file's code page with --encoding, such as --encoding windows-1252 if {} is what \
         it should say (others are windows-1250, windows-1251, shift_jis, gbk and euc-kr)",
        quote(&WINDOWS_1252.decode_without_bom_handling(nearby).0)
    )
}
