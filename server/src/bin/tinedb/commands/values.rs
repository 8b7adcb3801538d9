//! Values and arguments as they are typed: JSON, a bare word, or `-` for standard input.

use std::path::Path;

use tinedb_proto::{Limits, Value, json, quote};

use super::output::tell;
use super::{Failure, Result, input};

/// What other languages write for values that are not strings.
const FOREIGN_LITERALS: [&str; 8] =
    ["true", "false", "null", "none", "nil", "undefined", "nan", "infinity"];

pub fn read(word: &str) -> Result<Value> {
    if word == "-" {
        let path = Path::new(word);
        return parse(input::read(path)?.trim()).map_err(input::in_file(path));
    }
    parse(word).map_err(|failure| failure.at(format!("the argument {}", quote(word))))
}

fn parse(text: &str) -> Result<Value> {
    let mut error = match json::decode_value(text.as_bytes(), &Limits::widest()) {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    if is_bare_word(text) {
        if FOREIGN_LITERALS.iter().any(|literal| literal.eq_ignore_ascii_case(text)) {
            tell("note", &format!("{} is not JSON, so it is taken as a string", quote(text)));
        }
        return Ok(text.into());
    }
    if !text.starts_with(['{', '[', '"']) && !error.message.contains("as a string") {
        error.message += "; in a shell, a string is written '\"like this\"'";
    }
    Err(Failure::new(error.message))
}

/// Whether `text`, which is not JSON, can only have been meant as a string.
fn is_bare_word(text: &str) -> bool {
    let Some(first) = text.chars().next() else { return false };
    if text.contains(|letter: char| letter.is_control() || "{}[]\"".contains(letter)) {
        return false;
    }
    // A date, a time, a path or a UUID may begin with a digit. `007`, `1,5` and `10O` are mistakes.
    let is_compound = || text.contains(['-', ':', '/', '@']) && !text.to_lowercase().contains("e-");
    match first {
        '0'..='9' => is_compound() || text.matches('-').count() > 1,
        _ => first.is_alphabetic() || "_/@#~".contains(first),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_cannot_be_broken_json_is_a_bare_word() {
        let uuid = "550e840e-e29b-41d4-a716-446655440000";
        for word in
            ["alice", "acct:1", "Zoë O'Neil", "a@b.example", "/a/b", "2024-01-31", "12:30", uuid]
        {
            assert_eq!(parse(word).unwrap(), word.into());
        }
        for text in [
            "",
            " ",
            "{a:1}",
            "{\"a\":1",
            "[1,",
            "\"open",
            "a\"",
            "a:1}",
            "'a'",
            "007",
            "1,5",
            "1.",
            ".5",
            "+5",
            "-",
            "-x",
            "10O",
            "1e-",
            "1e999",
            "18446744073709551617",
            "a\nb",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
