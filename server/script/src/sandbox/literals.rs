//! Finds literals in a module's source: integers that Luau rounds, and the names of modules.

use std::collections::BTreeSet;

use super::lexer::tokens;

/// Each integer literal that Luau rounds, with its line.
pub(crate) fn rounded_integers(source: &str) -> Vec<(i32, &str)> {
    let bytes = source.as_bytes();
    let (mut found, mut line, mut counted) = (Vec::new(), 1, 0);
    for token in tokens(source).iter().filter(|token| token.text[0].is_ascii_digit()) {
        let (before, after) = (&bytes[..token.start], &bytes[token.start + token.text.len()..]);
        // The lexer cuts `0.5` at its point, and `1.0` is an integer all the same.
        let is_fraction = before.ends_with(b".") && !before.ends_with(b"..");
        let decimals = after.strip_prefix(b".").unwrap_or_default().iter();
        let has_fraction = after.starts_with(b".")
            && decimals.take_while(|it| it.is_ascii_alphanumeric()).any(|it| *it != b'0');
        let literal = &source[token.start..][..token.text.len()];
        if !is_fraction && !has_fraction && is_rounded(literal) {
            line += memchr::memchr_iter(b'\n', &before[counted..]).count() as i32;
            counted = token.start;
            found.push((line, literal));
        }
    }
    found
}

fn is_rounded(literal: &str) -> bool {
    let literal = literal.replace('_', "").to_ascii_lowercase();
    let (digits, radix) = match literal.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0b", digits)) => (digits, 2),
        _ => (literal.trim_start_matches('0'), 10),
    };
    match u64::from_str_radix(digits, radix) {
        Ok(integer) => integer as f64 as u128 != u128::from(integer),
        Err(_) if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) => false,
        // Luau takes these as the largest 64-bit integer.
        Err(_) if radix != 10 => true,
        Err(_) => digits.parse().is_ok_and(|float: f64| format!("{float:.0}") != digits),
    }
}

/// The names in `require("name")` and `require "name"`, sorted and each once.
pub(crate) fn required_names(source: &str) -> Vec<String> {
    let tokens = tokens(source);
    let calls = (0..tokens.len()).filter(|at| tokens[*at].text == b"require");
    let names = calls.filter_map(|at| {
        let argument = tokens[at + 1..].iter().find(|token| token.text != b"(")?;
        let [b'"' | b'\'', name @ .., _] = argument.text else { return None };
        String::from_utf8(name.to_vec()).ok()
    });
    names.collect::<BTreeSet<_>>().into_iter().collect()
}
