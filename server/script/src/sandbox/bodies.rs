//! Where blocks end, and which names stand in them, as far as tokens can tell.

use std::ops::Range;

use foldhash::HashMap;

use super::lexer::Token;

/// These bound the work and the text for each loop.
const MOST_MEMBER_USES: usize = 128;
const LONGEST_MEMBERS_BYTES: usize = 384;

pub(super) struct Bodies<'a> {
    /// By the position of a block's first keyword, that of its `end` or of an enclosing block's. An
    /// `if` that may be a statement counts as one, so a block can seem too long but never too short. It
    /// never seems to reach past the `until` of a `repeat` around it.
    ends: HashMap<usize, usize>,
    /// Where each name stands, other than in the lists of names after `for` and `local`.
    uses: HashMap<&'a [u8], Vec<usize>>,
    /// Where `function` stands.
    functions: Vec<usize>,
}

impl<'a> Bodies<'a> {
    pub(super) fn new(tokens: &[Token<'a>]) -> Self {
        let mut bodies =
            Self { ends: HashMap::default(), uses: HashMap::default(), functions: Vec::new() };
        let (mut open, mut expects_name, mut follows_name) = (Vec::new(), false, false);
        // For each open `repeat`, how many blocks are open around it.
        let mut repeats = Vec::new();
        for (position, token) in tokens.iter().enumerate() {
            let is_declared = expects_name;
            expects_name =
                matches!(token.text, b"for" | b"local") || (follows_name && token.text == b",");
            follows_name = is_declared;
            match token.text {
                b"if" if tokens[..position].last().is_some_and(needs_expression) => {}
                b"do" | b"if" => open.push(position),
                b"function" => {
                    open.push(position);
                    bodies.functions.push(position);
                }
                b"repeat" => repeats.push(open.len()),
                // A block that is still open here was mistaken, and gets no end.
                b"until" => open.truncate(repeats.pop().unwrap_or(0)),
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

    /// The members that `block` names in `variable`, if it can do nothing else with that variable:
    /// each use is `variable.member`, and no function is there to capture it.
    pub(super) fn members_named(
        &self,
        tokens: &[Token<'a>],
        block: Range<usize>,
        variable: &[u8],
    ) -> Option<Vec<&'a [u8]>> {
        let uses = within(self.uses.get(variable).map_or(&[], Vec::as_slice), &block);
        if uses.len() > MOST_MEMBER_USES || !within(&self.functions, &block).is_empty() {
            return None;
        }
        let member = |&position: &usize| match *tokens.get(position + 1..position + 3)? {
            [Token { text: b".", .. }, Token { text: name @ [first, ..], .. }] => {
                (first.is_ascii_alphabetic() || *first == b'_').then_some(name)
            }
            _ => None,
        };
        let mut names: Vec<_> = uses.iter().map(member).collect::<Option<_>>()?;
        names.sort_unstable();
        names.dedup();
        let bytes: usize = names.iter().map(|name| variable.len() + name.len()).sum();
        (bytes <= LONGEST_MEMBERS_BYTES).then_some(names)
    }
}

/// Those of the sorted `positions` that lie in `block`.
fn within<'p>(positions: &'p [usize], block: &Range<usize>) -> &'p [usize] {
    let before = |bound| positions.partition_point(|&position| position < bound);
    &positions[before(block.start)..before(block.end)]
}

/// Whether no statement can follow `token`.
fn needs_expression(token: &Token) -> bool {
    matches!(token.text, b"return" | b"and" | b"or" | b"not")
        || matches!(
            token.text,
            [b'=' | b'(' | b'[' | b'{' | b',' | b'+' | b'-' | b'*' | b'/' | b'%']
        )
}
