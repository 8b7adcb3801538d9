//! Where blocks end, and which names stand in them, as far as tokens can tell.

use foldhash::HashMap;

use super::lexer::Token;

pub(super) struct Bodies<'a> {
    /// By the position of a block's first keyword, that of its `end` or of an enclosing block's. An
    /// `if` that may be a statement counts as one, so a block can seem too long but never too short.
    ends: HashMap<usize, usize>,
    /// Where each name stands, other than in the lists of names after `for` and `local`.
    uses: HashMap<&'a [u8], Vec<usize>>,
}

impl<'a> Bodies<'a> {
    pub(super) fn new(tokens: &[Token<'a>]) -> Self {
        let mut bodies = Self { ends: HashMap::default(), uses: HashMap::default() };
        let (mut open, mut expects_name, mut follows_name) = (Vec::new(), false, false);
        for (position, token) in tokens.iter().enumerate() {
            let is_declared = expects_name;
            expects_name =
                matches!(token.text, b"for" | b"local") || (follows_name && token.text == b",");
            follows_name = is_declared;
            match token.text {
                b"if" if tokens[..position].last().is_some_and(needs_expression) => {}
                b"do" | b"if" | b"function" => open.push(position),
                b"end" => bodies.ends.extend(open.pop().map(|start| (start, position))),
                name if !is_declared => bodies.uses.entry(name).or_default().push(position),
                _ => {}
            }
        }
        bodies
    }

    pub(super) fn end_of(&self, start: usize) -> Option<usize> {
        self.ends.get(&start).copied()
    }

    pub(super) fn may_use(&self, start: usize, name: &[u8]) -> bool {
        let uses = self.uses.get(name).map_or(&[][..], Vec::as_slice);
        let next = uses.get(uses.partition_point(|&position| position < start));
        next.is_some_and(|&next| self.end_of(start).is_none_or(|end| next < end))
    }
}

/// Whether no statement can follow `token`.
fn needs_expression(token: &Token) -> bool {
    matches!(token.text, b"return" | b"and" | b"or" | b"not")
        || matches!(
            token.text,
            [b'=' | b'(' | b'[' | b'{' | b',' | b'+' | b'-' | b'*' | b'/' | b'%']
        )
}
