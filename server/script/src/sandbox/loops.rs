//! Puts a guard on each `for … in` loop.
//!
//! Luau walks a table keyed by tables in the order of their addresses, and `for k in t do` calls
//! nothing that the sandbox could replace. So the source becomes `for k in __loop(t) do`, on the
//! same lines. A loop that ignores its first variable gets `__loop_values`, which also lets a scan
//! skip making a string of each key.

use super::lexer::{Token, tokens};

/// A loop whose `in` has been seen, but not yet its `do`.
struct Header {
    /// How many brackets are open around it.
    depth: usize,
    after_in: usize,
    guard: &'static str,
}

pub(crate) fn guard_loops(source: &str) -> String {
    let tokens = tokens(source);
    let text = |position: usize| tokens.get(position).map_or(&[][..], |token| token.text);
    let placeholder_is_unread = is_only_declared(b"_", &tokens);
    let mut insertions = Vec::new();
    let mut headers: Vec<Header> = Vec::new();
    let mut depth = 0_usize;
    for (position, token) in tokens.iter().enumerate() {
        match token.text {
            b"(" | b"[" | b"{" => depth += 1,
            b")" | b"]" | b"}" => depth = depth.saturating_sub(1),
            // `pairs` guards itself, and the compiler has fast loops for these two.
            b"in"
                if matches!(text(position + 1), b"pairs" | b"ipairs")
                    && text(position + 2) == b"(" => {}
            // Left as the syntax error that it is.
            b"in" if text(position + 1) == b"do" => {}
            b"in" => {
                let ignores_keys = placeholder_is_unread
                    && matches!(tokens[..position], [.., keyword, first, _, _] if keyword.text == b"for" && first.text == b"_");
                let guard = if ignores_keys { " __loop_values(" } else { " __loop(" };
                headers.push(Header { depth, after_in: token.start + 2, guard });
            }
            // A bare function is an iterator, not a table, and its body may hold any `do`.
            b"function" => drop(headers.pop_if(|header| header.depth == depth)),
            b"do" => {
                if let Some(header) = headers.pop_if(|header| header.depth == depth) {
                    insertions.extend([(header.after_in, header.guard), (token.start, ") ")]);
                }
            }
            _ => {}
        }
    }
    insertions.sort_by_key(|(offset, _)| *offset);

    let mut guarded = String::new();
    let mut copied = 0;
    for (offset, insertion) in insertions {
        guarded.extend([&source[copied..offset], insertion]);
        copied = offset;
    }
    guarded + &source[copied..]
}

/// Whether `name` stands nowhere but in the lists of names after `for` and `local`.
pub(super) fn is_only_declared(name: &[u8], tokens: &[Token]) -> bool {
    let (mut expects_name, mut follows_name) = (false, false);
    tokens.iter().all(|token| {
        let is_declared = expects_name;
        expects_name =
            matches!(token.text, b"for" | b"local") || (follows_name && token.text == b",");
        follows_name = is_declared;
        is_declared || token.text != name
    })
}

#[cfg(test)]
mod tests {
    use super::guard_loops;

    #[test]
    fn wraps_the_iterated_expression() {
        for (source, guarded) in [
            ("for k in t do end", "for k in __loop( t ) do end"),
            ("for k in t --do\ndo end", "for k in __loop( t --do\n) do end"),
            ("for k in{'do',[[do]]}do end", "for k in __loop({'do',[[do]]}) do end"),
            (
                "for k in f(function() for j in u do end end) do end",
                "for k in __loop( f(function() for j in __loop( u ) do end end) ) do end",
            ),
            (
                "x = `{ {1} } in {2}{3} do` for k in t do end",
                "x = `{ {1} } in {2}{3} do` for k in __loop( t ) do end",
            ),
            (
                "for _, v in t do local a, _ = v end",
                "for _, v in __loop_values( t ) do local a, _ = v end",
            ),
            ("for _, v in t do f(v, _) end", "for _, v in __loop( t ) do f(v, _) end"),
            ("for _, v in t do x = `{_}` end", "for _, v in __loop( t ) do x = `{_}` end"),
        ] {
            assert_eq!(guard_loops(source), guarded);
        }
    }

    #[test]
    fn leaves_the_rest_alone() {
        for source in [
            "for i = 1, 2 do end",
            "for k in pairs(t) do end",
            "for k in function() do end end do end",
            r#"x = "for k in \" t do" .. 'in do' .. [==[ in ]] do ]==] .. `in \u{7b} \{ do`"#,
            "--[[ for k in\n t do ]] do end -- in\ndo end",
            "x = 'unfinished ł\\",
            "x = `{",
            "x = `{}",
        ] {
            assert_eq!(guard_loops(source), source);
        }
    }
}
