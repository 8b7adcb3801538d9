//! Puts a guard on each `for … in` loop.
//!
//! Luau walks a table keyed by tables in the order of their addresses, and `for k in t do` calls
//! nothing that the sandbox could replace. So the source becomes `for k in __loop(t) do`, on the
//! same lines. A loop whose body never names its first variable gets `__loop_values`, which also lets a scan
//! skip making a string of each key, or else the form that `scan_loops` gives it.

use std::ops::Range;

use super::bodies::Bodies;
use super::lexer::{Token, tokens};
use super::scan_loops;

/// Text that takes the place of some bytes of the source.
pub(super) struct Edit {
    bytes: Range<usize>,
    text: String,
}

impl Edit {
    pub(super) fn replace(token: Token, text: &str) -> Self {
        Self { bytes: token.start..token.start + token.text.len(), text: text.into() }
    }

    fn insert(offset: usize, text: &str) -> Self {
        Self { bytes: offset..offset, text: text.into() }
    }
}

/// A loop whose `in` has been seen, but not yet its `do`.
struct Header {
    /// How many brackets are open around it.
    depth: usize,
    /// The positions of `for` and of `in`.
    first: usize,
    last: usize,
}

/// With `batches`, the result may fail to compile although `source` does.
pub(crate) fn guard_loops(source: &str, batches: bool) -> String {
    let tokens = tokens(source);
    let text = |position: usize| tokens.get(position).map_or(&[][..], |token| token.text);
    let mut batches_left =
        scan_loops::MOST_LOOPS * usize::from(batches && !scan_loops::may_hide_names(&tokens));
    let (mut bodies, mut edits) = (None, Vec::new());
    let mut headers: Vec<Header> = Vec::new();
    let (mut depth, mut last_for) = (0_usize, None);
    for (position, token) in tokens.iter().enumerate() {
        match token.text {
            b"(" | b"[" | b"{" => depth += 1,
            b")" | b"]" | b"}" => depth = depth.saturating_sub(1),
            b"for" => last_for = Some(position),
            // `pairs` guards itself, and the compiler has fast loops for these two.
            b"in"
                if matches!(text(position + 1), b"pairs" | b"ipairs")
                    && text(position + 2) == b"(" => {}
            // Left as the syntax error that it is.
            b"in" if text(position + 1) == b"do" => {}
            b"in" => {
                headers.push(Header {
                    depth,
                    first: last_for.take().unwrap_or(position),
                    last: position,
                });
            }
            // A bare function is an iterator, not a table, and its body may hold any `do`.
            b"function" => drop(headers.pop_if(|header| header.depth == depth)),
            b"do" => {
                let Some(Header { first, last, .. }) = headers.pop_if(|it| it.depth == depth)
                else {
                    continue;
                };
                let bodies = bodies.get_or_insert_with(|| Bodies::new(&tokens));
                let uses_keys = bodies.may_use(position, text(first + 1));
                let header = &tokens[first..=last];
                let is_plain =
                    header.iter().all(|token| !matches!(token.text, b"do" | b"end" | b"`"));
                let end =
                    bodies.end_of(position).filter(|_| !uses_keys && is_plain && batches_left > 0);
                if let Some(batched) = end
                    .and_then(|end| scan_loops::rewrite(header, &tokens, bodies, [position, end]))
                {
                    batches_left -= 1;
                    edits.extend(batched);
                } else {
                    let guard = if uses_keys { " __loop(" } else { " __loop_values(" };
                    edits.extend([
                        Edit::insert(tokens[last].start + 2, guard),
                        Edit::insert(token.start, ") "),
                    ]);
                }
            }
            _ => {}
        }
    }
    edits.sort_by_key(|edit| (edit.bytes.start, edit.bytes.end));

    let (mut guarded, mut copied) = (String::new(), 0);
    for Edit { bytes, text } in edits {
        // Edits overlap only in source that is no Luau.
        guarded.extend([source.get(copied..bytes.start).unwrap_or_default(), &text]);
        copied = bytes.end.max(copied);
    }
    guarded + source.get(copied..).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::guard_loops;

    #[test]
    fn wraps_the_iterated_expression() {
        for (source, guarded) in [
            ("for k in t do k() end", "for k in __loop( t ) do k() end"),
            ("for k in t --do\ndo k() end", "for k in __loop( t --do\n) do k() end"),
            ("for k in{'do',[[do]]}do k()end", "for k in __loop({'do',[[do]]}) do k()end"),
            (
                "for k in f(function() for j in u do end end) do k() end",
                "for k in __loop( f(function() for j in __loop_values( u ) do end end) ) do k() end",
            ),
            (
                "x = `{ {1} } in {2}{3} do` for k in t do k() end",
                "x = `{ {1} } in {2}{3} do` for k in __loop( t ) do k() end",
            ),
            (
                "k() for k: string, v: number in t do v() end k()",
                "k() for k: string, v: number in __loop_values( t ) do v() end k()",
            ),
            (
                "for k in t do do end if a then end local function f() end k() end",
                "for k in __loop( t ) do do end if a then end local function f() end k() end",
            ),
            (
                "for k in t do x = if a then 1 else k end",
                "for k in __loop( t ) do x = if a then 1 else k end",
            ),
            (
                "for _, v in t do local a, _ = v end",
                "for _, v in __loop_values( t ) do local a, _ = v end",
            ),
            ("for _, v in t do f(v, _) end", "for _, v in __loop( t ) do f(v, _) end"),
            ("for _, v in t do x = `{_}` end", "for _, v in __loop( t ) do x = `{_}` end"),
        ] {
            assert_eq!(guard_loops(source, false), guarded);
        }
    }

    #[test]
    fn batches_each_loop_that_has_a_value_and_ignores_its_key() {
        for (source, is_batched) in [
            ("for _, v in t do end", true),
            (
                "for key: string,\nv: { a: number, b: T } in f()\ndo x = if v then 1 else 2\nend",
                true,
            ),
            ("for k, v in t do f(k) end", false),
            ("for _ in t do end", false),
            ("for _, v, w in t do end", false),
            ("for _: Map<a, b> in t do end", false),
            ("for _, v in t do", false),
            ("local __scan_at for _, v in t do end", false),
        ] {
            let guarded = guard_loops(source, true);
            assert_eq!(guarded.contains("__scan_refill"), is_batched, "{guarded}");
            assert_eq!(guarded.lines().count(), source.lines().count());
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
            assert_eq!(guard_loops(source, false), source);
        }
    }
}
