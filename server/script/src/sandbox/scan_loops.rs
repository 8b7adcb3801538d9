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
//! `until`, since `bodies` lets no loop take in a user's. So the result fails to compile, and cannot
//! run wrongly.
//!
//! If the body has `value` only in the form `value.name`, it can tell neither what other members a
//! document has nor which table it is. Then `__scan_refill` is also given the names, and one table,
//! `row`, stands for each document of a batch in turn. `convert::batch` shows where the members are.
//! The body then starts as follows, where `mark` is the batch, or NaN while there is none:
//!
//! ```lua
//! if value == mark then batch.at = at value = row value.name = batch[at + 257] elseif batch then … end
//! ```

use super::bodies::Bodies;
use super::lexer::Token;
use super::loops::Edit;
use crate::convert::{COLUMN_ITEMS, MOST_COLUMNS};

const BEFORE_SOURCE: &str = "do local __scan_f, __scan_s, __scan_c, __scan_batch = __scan_values(";

/// Each loop makes ten times its text, and the compiler cannot be interrupted.
pub(super) const MOST_LOOPS: usize = 1024;

/// Whether a name that the new code uses could mean something else anywhere.
pub(super) fn may_hide_names(tokens: &[Token]) -> bool {
    tokens.iter().any(|token| token.text.starts_with(b"__scan_"))
}

/// The edits for a loop whose `header` runs from `for` to `in`, if it has just two variables.
/// Its body lies between the tokens at `start` and `end`.
pub(super) fn rewrite(
    header: &[Token],
    tokens: &[Token],
    bodies: &Bodies,
    [start, end]: [usize; 2],
) -> Option<Vec<Edit>> {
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
    let named = bodies.members_named(tokens, start..end, value.text);
    let named = named.filter(|names| names.len() <= MOST_COLUMNS).unwrap_or_default();
    let value = String::from_utf8_lossy(value.text);
    let Row { declare, fill, names, follow } = Row::new(&value, &named);
    let before_body = format!(
        ") {declare} \
         repeat local __scan_again for __scan_at, {value} in __scan_f, __scan_s, __scan_c do \
         {fill}if __scan_batch then if {value} ~= {value} then __scan_again = true break end \
         __scan_batch.at = __scan_at end"
    );
    let after_body = format!(
        "end if __scan_again then \
         __scan_f, __scan_batch = __scan_refill(__scan_s, __scan_batch{names}) {follow} \
         end until not __scan_again end"
    );
    let dropped = header[1..].iter().map(|token| Edit::replace(*token, ""));
    let replaced =
        [(header[0], BEFORE_SOURCE), (tokens[start], &before_body), (tokens[end], &after_body)];
    Some(dropped.chain(replaced.map(|(token, text)| Edit::replace(token, text))).collect())
}

/// The code for a loop whose documents share one table.
#[derive(Default)]
struct Row {
    declare: &'static str,
    /// It ends in `else`.
    fill: String,
    /// The further arguments of `__scan_refill`, and what comes after that call.
    names: String,
    follow: String,
}

impl Row {
    fn new(value: &str, named: &[&[u8]]) -> Self {
        if named.is_empty() {
            return Self::default();
        }
        let (mut members, mut copies, mut names) = (String::new(), String::new(), String::new());
        for (name, column) in named.iter().zip(1..) {
            let (name, offset) = (String::from_utf8_lossy(name), column * COLUMN_ITEMS);
            members += &format!("{name} = false, ");
            copies += &format!("{value}.{name} = __scan_batch[__scan_at + {offset}] ");
            names += &format!(", '{name}'");
        }
        Self {
            declare: "local __scan_mark, __scan_row = 0 / 0, nil",
            fill: format!(
                "if {value} == __scan_mark then \
                 __scan_batch.at = __scan_at {value} = __scan_row {copies} else"
            ),
            names,
            follow: format!(
                "__scan_mark, __scan_row = __scan_batch, __scan_row or {{ {members} }}"
            ),
        }
    }
}
