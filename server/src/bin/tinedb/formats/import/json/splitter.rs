//! Cuts a stream of JSON into its records, so that only one is in memory at a time.
//!
//! Records stand one after another, or in arrays, or in the array that `--records` names inside
//! an object. The splitter only finds where a value ends; `dialects::decode` judges it.

use tinedb_proto::{Value, quote};

use super::dialects;
use crate::formats::import::names::alike;
use crate::formats::text::{BYTE_ORDER_MARK, TextReader};
use crate::formats::{Refusal, Result};

pub struct Splitter<'a> {
    text: TextReader<'a>,
    /// The names of the members that lead to the records.
    path: Vec<&'a str>,
    nulls: &'a [String],
    /// The objects on that path, and the array of records, that the reader is inside.
    open: Vec<Container>,
    buffer: String,
}

struct Container {
    line: usize,
    closer: char,
    is_empty: bool,
    /// Whether the rest of the path has yet to be found in it.
    lacks_path: bool,
}

impl<'a> Splitter<'a> {
    pub fn new(text: TextReader<'a>, path: Option<&'a str>, nulls: &'a [String]) -> Self {
        let path = path.map_or(Vec::new(), |path| path.split('.').collect());
        Self { text, path, nulls, open: Vec::new(), buffer: String::new() }
    }

    /// The next record, with the line on which it begins.
    pub fn read(&mut self) -> Result<Option<(usize, Value)>> {
        loop {
            let Some(container) = self.open.last_mut() else {
                // Some people end each line with a comma.
                while self.eat(',')? {}
                match self.peek()? {
                    None => return Ok(None),
                    Some(first) if first == '[' || !self.path.is_empty() => self.enter()?,
                    Some(_) => return self.value().map(Some),
                }
                continue;
            };
            let (closer, is_first) = (container.closer, std::mem::take(&mut container.is_empty));
            let has_comma = !is_first && self.eat(',')?;
            if self.eat(closer)? {
                self.leave()?;
            } else if !(is_first || has_comma) || self.peek()?.is_none() {
                return Err(self.expected(&format!("`,` or `{closer}`")));
            } else if closer == ']' {
                return self.value().map(Some);
            } else {
                self.member()?;
            }
        }
    }

    /// Steps into the next object on the path, or into the array at its end.
    fn enter(&mut self) -> Result<()> {
        let lacks_path = self.open.len() < self.path.len();
        let (opener, closer) = if lacks_path { ('{', '}') } else { ('[', ']') };
        if !self.eat(opener)? {
            let kind = if lacks_path { "an object" } else { "an array" };
            let message = format!("--records needs {kind} here");
            return Err(Refusal::on_line(self.text.line(), message));
        }
        self.open.push(Container { line: self.text.line(), closer, is_empty: true, lacks_path });
        Ok(())
    }

    fn leave(&mut self) -> Result<()> {
        self.open.pop().filter(|container| container.lacks_path).map_or(Ok(()), |object| {
            let name = quote(self.path[self.open.len()]);
            Err(Refusal::on_line(object.line, format!("--records names {name}, which is not here")))
        })
    }

    fn member(&mut self) -> Result<()> {
        if self.peek()? != Some('"') {
            return Err(self.expected("a member's name in double quotes"));
        }
        let (_, name) = self.value()?;
        if !self.eat(':')? {
            return Err(self.expected("`:`"));
        }
        let depth = self.open.len() - 1;
        if name.as_str().is_some_and(|name| alike(name, self.path[depth])) {
            self.open[depth].lacks_path = false;
            return self.enter();
        }
        self.value().map(drop)
    }

    fn value(&mut self) -> Result<(usize, Value)> {
        self.peek()?;
        let (line, column) = (self.text.line(), self.text.column());
        let mut extent = Extent::default();
        self.buffer.clear();
        loop {
            let chunk = self.text.peek()?;
            let end = chunk.bytes().position(|byte| !extent.includes(byte));
            let bytes = chunk.ceil_char_boundary(end.unwrap_or(chunk.len()));
            self.buffer += self.text.consume(bytes);
            if end.is_some() || bytes == 0 {
                return Ok((line, dialects::decode(&self.buffer, line, column, self.nulls)?));
            }
        }
    }

    /// The next character that is not a space, or the byte-order mark of a file that was appended.
    fn peek(&mut self) -> Result<Option<char>> {
        loop {
            let chunk = self.text.peek()?;
            let rest = chunk.trim_start_matches([' ', '\t', '\r', '\n', BYTE_ORDER_MARK]);
            let (next, skipped) = (rest.chars().next(), chunk.len() - rest.len());
            self.text.consume(skipped);
            if next.is_some() || skipped == 0 {
                return Ok(next);
            }
        }
    }

    fn eat(&mut self, punctuation: char) -> Result<bool> {
        let is_next = self.peek()? == Some(punctuation);
        self.text.consume(usize::from(is_next));
        Ok(is_next)
    }

    fn expected(&mut self, wanted: &str) -> Refusal {
        let found = match self.peek() {
            Ok(Some(character)) => format!("found `{}`", character.escape_debug()),
            Ok(None) => "the file ends".to_owned(),
            Err(refusal) => return refusal,
        };
        Refusal::on_line(self.text.line(), format!("invalid JSON: expected {wanted} but {found}"))
    }
}

/// Follows a value byte by byte. It also ends where the value cannot be JSON any more, so that a
/// missing brace or quote does not take in the rest of the file.
#[derive(Default)]
struct Extent {
    depth: usize,
    in_string: bool,
    is_escaped: bool,
    /// The last byte outside strings that was not a space; zero at the start.
    previous: u8,
    has_ended: bool,
}

impl Extent {
    fn includes(&mut self, byte: u8) -> bool {
        if self.has_ended {
            return false;
        }
        if self.in_string {
            self.in_string = byte != b'"' || self.is_escaped;
            self.is_escaped = byte == b'\\' && !self.is_escaped;
            self.has_ended = byte < b' ' || !self.in_string && self.depth == 0;
            return true;
        }
        let is_in_word = self.depth == 0 && self.previous != 0;
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' => return !is_in_word,
            b',' | b':' | b'"' | b'{' | b'}' | b'[' | b']' if is_in_word => return false,
            b'"' => self.in_string = true,
            b'{' | b'[' => {
                self.has_ended = !matches!(self.previous, 0 | b':' | b',' | b'[');
                self.depth += 1;
            }
            b'}' | b']' => {
                self.depth = self.depth.saturating_sub(1);
                self.has_ended = self.depth == 0;
            }
            _ => {}
        }
        self.previous = byte.max(1);
        true
    }
}
