//! Decodes one record, and names what programs and people write in place of JSON.

use std::iter;
use std::ops::Range;

use tinedb_proto::{Limits, Value, json, quote};

use crate::formats::{Refusal, Result};

/// What Python writes for floats that JSON lacks. `--null` may name these.
pub const NOT_FINITE: [&str; 3] = ["NaN", "Infinity", "-Infinity"];

/// Decodes `text`, which begins at this line and column of the file.
pub fn decode(text: &str, line: usize, column: usize, nulls: &[String]) -> Result<Value> {
    let decode = |text: &str| json::decode_value(text.as_bytes(), &Limits::widest());
    if let Ok(value) = decode(text) {
        return Ok(value);
    }
    let mut mended = String::with_capacity(text.len());
    let mut copied = 0;
    for range in words(text) {
        let word = &text[range.clone()];
        if nulls.iter().any(|null| null == word) {
            mended.extend([&text[copied..range.start], "null"]);
            copied = range.end;
        } else if let Some(cause) = explain(word, &text[range.end..]) {
            let line = line + text[..range.start].matches('\n').count();
            return Err(Refusal::on_line(line, format!("invalid JSON: {cause}")));
        }
    }
    mended += &text[copied..];
    decode(&mended).or_else(|_| {
        // The decoder counts lines and columns from the start of what it is given.
        let placed = "\n".repeat(line - 1) + &" ".repeat(column - 1) + &mended;
        decode(&placed).map_err(|error| match error.message.contains(" line ") {
            true => Refusal(error.message),
            false => Refusal::on_line(line, error.message),
        })
    })
}

/// Why `word`, which is followed by `rest`, is not JSON, if it is a known mistake.
fn explain(word: &str, rest: &str) -> Option<String> {
    let quoted = quote(word);
    Some(match word {
        _ if NOT_FINITE.contains(&word) => {
            format!(
                "{quoted} is no number that can be stored; store null for it with --null {word}"
            )
        }
        "None" | "True" | "False" | "nan" => {
            format!("{quoted} is Python's; write the file with json.dumps")
        }
        "," if rest.trim_start().starts_with(['}', ']']) => {
            "a comma follows the last member or element; remove it".to_owned()
        }
        _ if word.starts_with('\'') => {
            "a string has single quotes; it needs double ones".to_owned()
        }
        _ if word.starts_with(['/', '#']) => "this is a comment; remove it".to_owned(),
        _ if word.starts_with("```") => "this is a code fence; remove it".to_owned(),
        _ => return None,
    })
}

/// The commas, and the runs of other characters, that are outside strings.
fn words(text: &str) -> impl Iterator<Item = Range<usize>> {
    let is_boundary = |byte: &u8| b"{}[]:,\" \t\r\n".contains(byte);
    let (bytes, mut at, mut in_string) = (text.as_bytes(), 0, false);
    iter::from_fn(move || {
        loop {
            let (start, byte) = (at, bytes.get(at)?);
            at += 1;
            match byte {
                b'"' => in_string = !in_string,
                b'\\' if in_string => at += 1,
                _ if in_string => {}
                b',' => return Some(start..at),
                _ if is_boundary(byte) => {}
                _ => {
                    at += bytes[at..].iter().take_while(|byte| !is_boundary(byte)).count();
                    return Some(start..at);
                }
            }
        }
    })
}
