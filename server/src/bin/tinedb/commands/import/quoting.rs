//! What the csv crate leaves undone: it reads any misplaced quote as something, and an unclosed
//! one swallows the rest of the file.

use crate::commands::lines::Lines;
use crate::commands::{Failure, Result};

/// Refuses a quoted cell that does not end at its closing quote. With `padded`, also drops the
/// spaces that follow each delimiter, which would hide a quote from the csv crate. Every line end
/// stays, so line numbers hold.
pub fn tidy(text: &str, first_line: usize, delimiter: u8, padded: bool) -> Result<String> {
    let ends_cell = [char::from(delimiter), '\r', '\n'];
    let mut tidied = String::with_capacity(text.len());
    let mut rest = text;
    while !rest.is_empty() {
        if padded {
            rest = rest.trim_start_matches(' ');
        }
        let refuse = |cause: &str| {
            let line = Lines::starting_at(text, first_line).at(text.len() - rest.len());
            let way_out = "double the quotes inside a quoted cell, or use --no-quotes";
            Failure::on_line(line, format!("{cause}; {way_out}"))
        };
        let cell_bytes = if rest.starts_with('"') {
            quoted_bytes(rest).ok_or_else(|| refuse("a quote is never closed"))?
        } else {
            rest.find(ends_cell).unwrap_or(rest.len())
        };
        let (cell, after) = rest.split_at(cell_bytes);
        let after = after.trim_start_matches(|it| it == ' ' && delimiter != b' ');
        if !after.is_empty() && !after.starts_with(ends_cell) {
            return Err(refuse("a cell goes on after its closing quote"));
        }
        let (ending, next) = after.split_at(after.len().min(1));
        tidied.extend([cell, ending]);
        rest = next;
    }
    Ok(tidied)
}

/// The length of the quoted cell that `text` begins with, both quotes included.
fn quoted_bytes(text: &str) -> Option<usize> {
    let mut length = 0;
    while text[length..].starts_with('"') {
        length += text[length + 1..].find('"')? + 2;
    }
    Some(length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn well_quoted_text_is_unchanged() {
        let text = "a,\"b,\"\"c\"\"\r\nd\", 5'11\" \r\n\"\",,\"ł\"";
        assert_eq!(tidy(text, 1, b',', false).unwrap(), text);
    }

    #[test]
    fn padding_goes_from_outside_quotes_only() {
        assert_eq!(tidy("a, \" b, c\" ,  d\n", 1, b',', true).unwrap(), "a,\" b, c\",d\n");
    }

    #[test]
    fn a_misplaced_quote_names_its_line() {
        for text in ["a\r\"b\nc", "a\n\"b\"c", "a\r\n\"b\"\"", "a\n\""] {
            let Err(Failure::Message(message)) = tidy(text, 3, b',', false) else { panic!() };
            assert!(message.starts_with("line 4: "), "{message}");
        }
    }
}
