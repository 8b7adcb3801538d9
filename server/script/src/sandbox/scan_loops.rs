//! Lets any loop that ignores its keys take a scan's values in batches.
//!
//! Calling an iterator costs Luau several times what reading a value costs the store, while a loop
//! over a table calls nothing. So `for key, value in source do … end` becomes, on the same lines:
//!
//! ```lua
//! do local f, s, c, batch = __scan_values(source)
//! repeat local again
//!   for at, value in f, s, c do
//!     if batch then if value ~= value then again = true break end batch.at = at end
//!     …
//!   end
//!   if again then f, batch = __scan_refill(s, batch) end
//! until not again end
//! ```
//!
//! Unless `source` turns out to be a scan, `batch` is nil and the loop runs once, as it was written.
//! Otherwise `f` is by turns an iterator and a table of values, and NaN, which no key can hold, asks
//! for the next. If the loop's `end` is mistaken for that of an enclosing block, the `repeat` has no
//! `until`, so the result fails to compile and cannot run wrongly.

use super::lexer::Token;
use super::loops::Edit;

const BEFORE_SOURCE: &str = "do local __scan_f, __scan_s, __scan_c, __scan_batch = __scan_values(";
const AFTER_BODY: &str = "end if __scan_again then \
    __scan_f, __scan_batch = __scan_refill(__scan_s, __scan_batch) end until not __scan_again end";

/// Each loop makes ten times its text, and the compiler cannot be interrupted.
pub(super) const MOST_LOOPS: usize = 1024;

/// Whether a name that the new code uses could mean something else anywhere.
pub(super) fn may_hide_names(tokens: &[Token]) -> bool {
    tokens.iter().any(|token| token.text.starts_with(b"__scan_"))
}

/// The edits for a loop whose `header` runs from `for` to `in`, if it has just two variables.
pub(super) fn rewrite(header: &[Token], start: Token, end: Token) -> Option<Vec<Edit>> {
    let mut depth = 0_usize;
    let mut commas = (0..header.len()).filter(|&position| {
        match header[position].text {
            b"(" | b"{" => depth += 1,
            b")" | b"}" => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && header[position].text == b","
    });
    let (Some(comma), None) = (commas.next(), commas.next()) else { return None };
    // A comma between a type's angle brackets is followed by no variable.
    let [value, after_value, ..] = header[comma + 1..] else { return None };
    if !matches!(after_value.text, b"in" | b":") {
        return None;
    }
    let value = String::from_utf8_lossy(value.text);
    let before_body = format!(
        ") repeat local __scan_again for __scan_at, {value} in __scan_f, __scan_s, __scan_c do \
         if __scan_batch then if {value} ~= {value} then __scan_again = true break end \
         __scan_batch.at = __scan_at end"
    );
    let dropped = header[1..].iter().map(|token| Edit::replace(*token, ""));
    let replaced = [(header[0], BEFORE_SOURCE), (start, &before_body), (end, AFTER_BODY)];
    Some(dropped.chain(replaced.map(|(token, text)| Edit::replace(token, text))).collect())
}
