//! Splits a line of the shell into words. JSON needs no further quotes here.

use serde::de::IgnoredAny;

/// A word in single quotes is taken as it stands, and so is the rest of a line of `eval`.
pub fn split(line: &str) -> Result<Vec<String>, String> {
    let (mut words, mut rest) = (Vec::<String>::new(), line.trim());
    if rest.starts_with('#') {
        return Ok(words);
    }
    while !rest.is_empty() {
        let word;
        (word, rest) = match &words[..] {
            [name, flags @ ..]
                if name == "eval"
                    && flags.iter().all(|flag| flag == "--dry-run")
                    && !rest.starts_with(['\'', '"', '-']) =>
            {
                (rest.to_owned(), "")
            }
            [name, .., last] if ["put", "patch", "call", "eval"].contains(&name.as_str()) => {
                first_word(rest, !last.starts_with("--") || last == "--dry-run")?
            }
            _ => first_word(rest, false)?,
        };
        words.push(word);
        rest = rest.trim_start();
    }
    Ok(words)
}

/// A value keeps its double quotes, which tell `"1"` from `1`. A key or a file's name does not.
fn first_word(text: &str, is_value: bool) -> Result<(String, &str), String> {
    let unclosed = || "a quote is never closed".to_owned();
    if let Some(quoted) = text.strip_prefix('\'') {
        let (word, rest) = quoted.split_once('\'').ok_or_else(unclosed)?;
        if !ends_word(rest) {
            return Err("a word goes on after its closing quote; use double quotes".to_owned());
        }
        return Ok((word.to_owned(), rest));
    }
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<IgnoredAny>();
    let json_bytes = values.next().and_then(Result::ok).map(|_| values.byte_offset());
    let bytes = match json_bytes.filter(|&bytes| ends_word(&text[bytes..])) {
        Some(bytes) => bytes,
        // All that is left, so that the command can say what is wrong with it.
        None if is_value && text.starts_with(['{', '[', '"']) => text.len(),
        None => text.find(char::is_whitespace).unwrap_or(text.len()),
    };
    let (word, rest) = text.split_at(bytes);
    if word.starts_with('"') && !is_value {
        let invalid = |_| format!("{word} is not a whole JSON string");
        return Ok((serde_json::from_str(word).map_err(invalid)?, rest));
    }
    Ok((word.to_owned(), rest))
}

fn ends_word(rest: &str) -> bool {
    rest.chars().next().is_none_or(char::is_whitespace)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_and_quoted_text_stay_in_one_word() {
        for (line, words) in [
            (r#" put "a b" {"c": [1, "} "]} "#, &["put", "a b", r#"{"c": [1, "} "]}"#][..]),
            (
                r#"call m.f "1" 1 '"x y"' O'Neil"#,
                &["call", "m.f", "\"1\"", "1", "\"x y\"", "O'Neil"],
            ),
            ("put a {\"b\": 1", &["put", "a", "{\"b\": 1"]),
            ("import a.csv --key {id}:{n}", &["import", "a.csv", "--key", "{id}:{n}"]),
            ("eval kv.get('a') + 1", &["eval", "kv.get('a') + 1"]),
            ("eval 'return ...' \"5\"", &["eval", "return ...", "\"5\""]),
            ("# a comment", &[]),
        ] {
            assert_eq!(split(line).unwrap(), words);
        }
        for line in ["get 'a", "get \"a", "put a 'b'c"] {
            assert!(split(line).is_err(), "{line}");
        }
    }
}
