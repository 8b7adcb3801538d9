//! Lets a loop over the values of a scan take them in batches.
//!
//! Calling an iterator costs Luau several times what reading a value costs the store. So
//! `for _, v in kv.scan(range) do` becomes a `while` over a buffer that Rust refills, on the same
//! lines. The body stays as it is, with its `break` and `continue`. How far to read ahead is up to
//! the refill, which does so only where nothing can tell.

use super::lexer::{Token, tokens};
use super::loops::is_only_declared;

const BEFORE_SCAN: &str =
    "local __scan_at, __scan_end, __scan_batch, __scan_refill = 0, 0, nil, __scan_batches(";
const AFTER_SCAN: &str = ") while true do if __scan_at >= __scan_end then \
                          __scan_at, __scan_end, __scan_batch = 0, __scan_refill(__scan_batch) \
                          if not __scan_end then break end end";
const VALUE: &str = "if __scan_end > 0 then buffer.readf64(__scan_batch, __scan_at) \
                     else __scan_batch __scan_at += 8;";

/// Each loop makes ten times its text, and the compiler cannot be interrupted.
const MOST_LOOPS: usize = 256;
const EDITS_PER_LOOP: usize = 6;

/// The source with its scan loops rewritten, if it has any. Each takes four more local variables,
/// which may be more than Luau allows.
pub(crate) fn batch_scan_loops(source: &str) -> Option<String> {
    let tokens = tokens(source);
    let mut edits = Vec::new();
    // The loops whose `do` is to come: how many brackets are open around each, and its variable.
    let (mut headers, mut depth) = (Vec::new(), 0_usize);
    for (position, token) in tokens.iter().enumerate() {
        match token.text {
            b"(" => depth += 1,
            b")" => {
                depth = depth.saturating_sub(1);
                if let Some((_, start)) = headers.pop_if(|(around, _)| *around == depth)
                    && let Some(end) = tokens.get(position + 1).filter(|next| next.text == b"do")
                {
                    edits.extend(rewrite(&tokens[start..], *end));
                }
            }
            b"for" if is_scan_loop(&tokens[position..]) => headers.push((depth, position)),
            _ => {}
        }
    }
    let loops = edits.len() / EDITS_PER_LOOP;
    if !(1..=MOST_LOOPS).contains(&loops)
        || !is_only_declared(b"_", &tokens)
        || may_hide_names(&tokens)
    {
        return None;
    }
    edits.sort_by_key(|(token, _)| token.start);
    let (mut batched, mut copied) = (String::new(), 0);
    for (token, replacement) in edits {
        batched.extend([&source[copied..token.start], &replacement]);
        copied = token.start + token.text.len();
    }
    Some(batched + &source[copied..])
}

fn is_scan_loop(tokens: &[Token]) -> bool {
    let expected = ["for", "_", ",", "", "in", "kv", ".", "scan", "("];
    let matches = |(token, text): (&Token, &str)| match text {
        "" => token.text[0].is_ascii_alphabetic() || token.text[0] == b'_',
        _ => token.text == text.as_bytes(),
    };
    tokens.len() >= expected.len() && tokens.iter().zip(expected).all(matches)
}

/// What takes the place of each token from `for` to `in`, and of the `do`.
fn rewrite<'a>(header: &[Token<'a>], end: Token<'a>) -> impl Iterator<Item = (Token<'a>, String)> {
    let variable = String::from_utf8_lossy(header[3].text);
    let body_start = format!("{AFTER_SCAN} local {variable} = {VALUE}");
    let dropped = header[1..5].iter().map(|token| (*token, String::new()));
    dropped.chain([(header[0], BEFORE_SCAN.to_owned()), (end, body_start)])
}

/// Whether `kv`, or a name that the new code uses, could mean something else anywhere.
fn may_hide_names(tokens: &[Token]) -> bool {
    tokens.windows(2).any(|pair| match pair[0].text {
        b"kv" | b"buffer" => pair[1].text != b".",
        name => name.starts_with(b"__scan_"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rewrites_nested_loops_on_their_own_lines() {
        let source = "for _,\nv in kv.scan(f(function() for _, w in kv.scan() do end end))\ndo end";
        let batched = batch_scan_loops(source).unwrap();
        let counts = |line: &str| [BEFORE_SCAN, AFTER_SCAN].map(|part| line.matches(part).count());
        assert_eq!(batched.lines().map(counts).collect::<Vec<_>>(), [[1, 0], [1, 1], [0, 1]]);
    }

    #[test]
    fn leaves_the_rest_alone() {
        for source in [
            "for k, v in kv.scan() do end",
            "for _, v in kv.scan() do f(_) end",
            "for _, v in kv.scan(), 1 do end",
            "for _, v in kv.scan()() do end",
            "for _, v in t.kv.scan() do end",
            "local kv = {} for _, v in kv.scan() do end",
            "function f(buffer) for _, v in kv.scan() do end end",
            "for _, kv in kv.scan() do end",
            "local __scan_at for _, v in kv.scan() do end",
            "x = 'for _, v in kv.scan() do end'",
            "for _, v in kv.scan(",
            "for _, v in",
            &"do for _, v in kv.scan() do end end ".repeat(MOST_LOOPS + 1),
        ] {
            assert_eq!(batch_scan_loops(source), None, "{source}");
        }
    }
}
