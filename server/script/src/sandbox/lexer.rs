//! Splits Luau source into just enough tokens to find its loops.

use memchr::memmem;

/// A name, keyword or number, a whole string, or one byte of punctuation. The braces around an
/// expression in an interpolated string are tokens too.
#[derive(Clone, Copy)]
pub(super) struct Token<'a> {
    pub(super) start: usize,
    pub(super) text: &'a [u8],
}

pub(super) fn tokens(source: &str) -> Vec<Token<'_>> {
    let source = source.as_bytes();
    let mut tokens = Vec::new();
    let mut brace_is_in_string = Vec::new();
    let mut resumes_string = false;
    let mut start = 0;
    while let Some(rest @ [first, ..]) = source.get(start..) {
        let is_string_part = std::mem::take(&mut resumes_string);
        let length = match first {
            _ if is_string_part => interpolated_length(rest),
            b'`' => 1 + interpolated_length(&rest[1..]),
            b'"' | b'\'' => quoted_length(rest),
            b'[' => long_bracket_length(rest).unwrap_or(1),
            b'-' if rest.starts_with(b"--") => {
                start += comment_length(rest);
                continue;
            }
            b' ' | b'\t'..=b'\r' => {
                start += 1;
                continue;
            }
            _ => rest
                .iter()
                .take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_')
                .count()
                .max(1),
        };
        let text = &rest[..length.min(rest.len())];
        if is_string_part || *first == b'`' {
            tokens.push(Token { start, text: b"`" });
            if text.ends_with(b"{") {
                brace_is_in_string.push(true);
                tokens.push(Token { start: start + text.len() - 1, text: b"{" });
            }
        } else {
            match text {
                b"{" => brace_is_in_string.push(false),
                b"}" => resumes_string = brace_is_in_string.pop().unwrap_or(false),
                _ => {}
            }
            tokens.push(Token { start, text });
        }
        start += length;
    }
    tokens
}

fn comment_length(rest: &[u8]) -> usize {
    match long_bracket_length(&rest[2..]) {
        Some(length) => 2 + length,
        None => memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()),
    }
}

/// The length of the `[==[ … ]==]` that `rest` starts with, if it does.
fn long_bracket_length(rest: &[u8]) -> Option<usize> {
    let level = rest.strip_prefix(b"[")?.iter().take_while(|byte| **byte == b'=').count();
    let body = rest[1 + level..].strip_prefix(b"[")?;
    let closing = format!("]{}]", "=".repeat(level));
    Some(
        memmem::find(body, closing.as_bytes())
            .map_or(rest.len(), |length| length + 2 * closing.len()),
    )
}

fn quoted_length(rest: &[u8]) -> usize {
    let mut length = 1;
    while let Some(byte) = rest.get(length).filter(|byte| **byte != rest[0]) {
        length += if *byte == b'\\' { 2 } else { 1 };
    }
    length + 1
}

/// The length up to and with the backtick that ends the string, or the brace that interrupts it.
fn interpolated_length(rest: &[u8]) -> usize {
    let mut length = 0;
    loop {
        length += match rest.get(length..) {
            Some([b'\\', b'u', b'{', ..]) => 3,
            Some([b'\\', ..]) => 2,
            Some([b'`' | b'{', ..] | []) | None => return length + 1,
            Some(_) => 1,
        };
    }
}
