//! Puts a guard on each `for … in` loop.
//!
//! Luau walks a table keyed by tables in the order of their addresses, and `for k in t do` calls
//! nothing that the sandbox could replace. So the source becomes `for k in __loop(t) do`, on the
//! same lines. A loop whose body never names its first variable gets `__loop_values`, which also lets a scan
//! skip making a string of each key.

use foldhash::HashMap;

use super::lexer::{Token, tokens};

/// A loop whose `in` has been seen, but not yet its `do`.
struct Header<'a> {
    /// How many brackets are open around it.
    depth: usize,
    after_in: usize,
    first_variable: &'a [u8],
}

pub(crate) fn guard_loops(source: &str) -> String {
    let tokens = tokens(source);
    let text = |position: usize| tokens.get(position).map_or(&[][..], |token| token.text);
    let mut bodies = None;
    let mut insertions = Vec::new();
    let mut headers: Vec<Header> = Vec::new();
    let (mut depth, mut first_variable) = (0_usize, &[][..]);
    for (position, token) in tokens.iter().enumerate() {
        match token.text {
            b"(" | b"[" | b"{" => depth += 1,
            b")" | b"]" | b"}" => depth = depth.saturating_sub(1),
            b"for" => first_variable = text(position + 1),
            // `pairs` guards itself, and the compiler has fast loops for these two.
            b"in"
                if matches!(text(position + 1), b"pairs" | b"ipairs")
                    && text(position + 2) == b"(" => {}
            // Left as the syntax error that it is.
            b"in" if text(position + 1) == b"do" => {}
            b"in" => headers.push(Header { depth, after_in: token.start + 2, first_variable }),
            // A bare function is an iterator, not a table, and its body may hold any `do`.
            b"function" => drop(headers.pop_if(|header| header.depth == depth)),
            b"do" => {
                if let Some(header) = headers.pop_if(|header| header.depth == depth) {
                    let bodies = bodies.get_or_insert_with(|| Bodies::new(&tokens));
                    let uses_keys = bodies.may_use(position, header.first_variable);
                    let guard = if uses_keys { " __loop(" } else { " __loop_values(" };
                    insertions.extend([(header.after_in, guard), (token.start, ") ")]);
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

/// Which names stand in which blocks.
struct Bodies<'a> {
    /// By the position of a block's first keyword, that of its `end` or of a later one. An `if`
    /// expression has no `end`, so it makes the blocks around it seem longer than they are.
    ends: HashMap<usize, usize>,
    /// Where each name stands, other than in the lists of names after `for` and `local`.
    uses: HashMap<&'a [u8], Vec<usize>>,
}

impl<'a> Bodies<'a> {
    fn new(tokens: &[Token<'a>]) -> Self {
        let (mut bodies, mut open) =
            (Self { ends: HashMap::default(), uses: HashMap::default() }, Vec::new());
        let (mut expects_name, mut follows_name) = (false, false);
        for (position, token) in tokens.iter().enumerate() {
            let is_declared = expects_name;
            expects_name =
                matches!(token.text, b"for" | b"local") || (follows_name && token.text == b",");
            follows_name = is_declared;
            match token.text {
                b"do" | b"if" | b"function" => open.push(position),
                b"end" => bodies.ends.extend(open.pop().map(|start| (start, position))),
                name if !is_declared => bodies.uses.entry(name).or_default().push(position),
                _ => {}
            }
        }
        bodies
    }

    fn may_use(&self, start: usize, name: &[u8]) -> bool {
        let uses = self.uses.get(name).map_or(&[][..], Vec::as_slice);
        let next = uses.get(uses.partition_point(|&position| position < start));
        next.is_some_and(|next| self.ends.get(&start).is_none_or(|end| next < end))
    }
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
