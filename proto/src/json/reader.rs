//! A pull parser for JSON's tokens.
//!
//! serde_json cannot serve here: by the time it hands over a number, an integer beyond 64 bits has
//! become a float, and its errors have no room for a code or a path.

use std::borrow::Cow;

use crate::error::quote;
use crate::{Error, Limits, Result, Text, Value};

pub(super) struct Reader<'a> {
    text: &'a str,
    /// Always on a character boundary: it moves only over ASCII and whole strings.
    position: usize,
    pub limits: &'a Limits,
    /// The parts of the arrays and objects now open, so that each is allocated once, at its end.
    pub open_elements: Vec<Value>,
    pub open_members: Vec<(Text, Value)>,
}

impl<'a> Reader<'a> {
    fn new(text: &'a str, limits: &'a Limits) -> Self {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        Self { text, position: 0, limits, open_elements: Vec::new(), open_members: Vec::new() }
    }

    /// Runs `read` on `json`, which must hold nothing else.
    pub fn whole<T>(
        json: &'a [u8],
        limits: &'a Limits,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let text = std::str::from_utf8(json).map_err(|error| {
            let offset = error.valid_up_to();
            Error::bad_request(format!("invalid JSON: byte {offset} is not UTF-8; send UTF-8"))
        })?;
        let mut reader = Self::new(text, limits);
        let decoded = read(&mut reader)?;
        if reader.peek().is_some() {
            return Err(reader.expected("nothing more"));
        }
        Ok(decoded)
    }

    pub fn bytes_left(&self) -> usize {
        self.text.len() - self.position
    }

    /// The first byte of the next token.
    #[inline]
    pub fn peek(&mut self) -> Option<u8> {
        loop {
            match self.byte()? {
                b' ' | b'\n' | b'\r' | b'\t' => self.position += 1,
                byte => return Some(byte),
            }
        }
    }

    #[inline]
    fn byte(&self) -> Option<u8> {
        self.text.as_bytes().get(self.position).copied()
    }

    /// Consumes the next token if it is this punctuation.
    #[inline]
    pub fn eat(&mut self, punctuation: u8) -> bool {
        let found = self.peek() == Some(punctuation);
        self.position += usize::from(found);
        found
    }

    /// Consumes the next token if it is this literal.
    #[inline]
    pub fn eat_word(&mut self, word: &str) -> bool {
        self.peek();
        let found = self.text.as_bytes()[self.position..].starts_with(word.as_bytes());
        self.position += if found { word.len() } else { 0 };
        found
    }

    /// Calls `element` at each element of an array whose `[` has been consumed.
    #[inline]
    pub fn elements(&mut self, element: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.list(b']', "`,` or `]`", element)
    }

    /// Calls `member` at each member's value, in an object whose `{` has been consumed.
    #[inline]
    pub fn members(&mut self, mut member: impl FnMut(&mut Self, &str) -> Result<()>) -> Result<()> {
        self.list(b'}', "`,` or `}`", |reader| {
            if reader.peek() != Some(b'"') {
                return Err(reader.expected("a member's name in double quotes"));
            }
            let name = reader.string()?;
            if !reader.eat(b':') {
                return Err(reader.expected("`:`"));
            }
            member(reader, &name)
        })
    }

    #[inline]
    fn list(
        &mut self,
        close: u8,
        separators: &str,
        mut entry: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if self.eat(close) {
            return Ok(());
        }
        loop {
            entry(self)?;
            if !self.eat(b',') {
                return if self.eat(close) { Ok(()) } else { Err(self.expected(separators)) };
            }
        }
    }

    /// Reads a string, whose opening quote `peek` has just returned.
    #[inline]
    pub fn string(&mut self) -> Result<Cow<'a, str>> {
        let start = self.position;
        let bytes = self.text.as_bytes();
        let mut end = start + 1;
        let mut escaped = false;
        loop {
            let rest = bytes.get(end..).unwrap_or_default();
            let stop = rest.iter().position(|&byte| matches!(byte, b'"' | b'\\' | ..0x20));
            end += stop.ok_or_else(|| self.invalid("this string is never closed"))?;
            match bytes[end] {
                b'"' => break,
                b'\\' => (escaped, end) = (true, end + 2),
                _ => return Err(self.invalid("this string holds a control character; escape it")),
            }
        }
        let string = if escaped {
            Cow::Owned(serde_json::from_str(&self.text[start..=end]).map_err(|_| {
                self.invalid("this string holds an unknown escape or half of a surrogate pair")
            })?)
        } else {
            Cow::Borrowed(&self.text[start + 1..end])
        };
        self.position = end + 1;
        Ok(string)
    }

    /// Reads a number, whose first byte `peek` has just returned.
    pub fn number(&mut self) -> Result<Value> {
        let start = self.position;
        self.skip_one_of(b"-");
        if !self.skip_one_of(b"0") {
            self.skip_digits()?;
        }
        let integer_end = self.position;
        if self.skip_one_of(b".") {
            self.skip_digits()?;
        }
        if self.skip_one_of(b"eE") {
            self.skip_one_of(b"+-");
            self.skip_digits()?;
        }
        let literal = &self.text[start..self.position];
        // No integer is a negative zero, so only a float can bring `-0` back as it came.
        if self.position > integer_end || literal == "-0" {
            let number = literal.parse().ok().filter(|number: &f64| number.is_finite());
            return number.map(Value::Float).ok_or_else(|| self.too_large("number", literal));
        }
        let integer = literal.parse().map(Value::Int).or_else(|_| literal.parse().map(Value::UInt));
        integer.or_else(|_| whole_float(literal).ok_or_else(|| self.too_large("integer", literal)))
    }

    #[inline]
    fn skip_one_of(&mut self, choices: &[u8]) -> bool {
        let found = self.byte().is_some_and(|byte| choices.contains(&byte));
        self.position += usize::from(found);
        found
    }

    #[inline]
    fn skip_digits(&mut self) -> Result<()> {
        let start = self.position;
        while self.byte().is_some_and(|byte| byte.is_ascii_digit()) {
            self.position += 1;
        }
        if self.position == start { Err(self.expected("a digit")) } else { Ok(()) }
    }

    #[cold]
    fn too_large(&self, kind: &str, literal: &str) -> Error {
        Error::bad_request(format!(
            "the {kind} {} on line {} does not fit in 64 bits; write it as a string",
            quote(literal),
            self.line()
        ))
    }

    #[cold]
    pub fn expected(&self, wanted: &str) -> Error {
        let found = match self.text[self.position..].chars().next() {
            Some(character) => format!("`{}`", character.escape_debug()),
            None => "the end".to_owned(),
        };
        self.invalid(&format!("expected {wanted} but found {found}"))
    }

    #[cold]
    fn invalid(&self, cause: &str) -> Error {
        let before = self.text[..self.position].rsplit('\n').next().unwrap_or_default();
        let (line, column) = (self.line(), before.chars().count() + 1);
        Error::bad_request(format!("invalid JSON at line {line}, column {column}: {cause}"))
    }

    fn line(&self) -> usize {
        self.text[..self.position].matches('\n').count() + 1
    }
}

/// The float whose shortest digits, padded with zeros, are `literal`. JavaScript and Go write the
/// floats below 1e21 this way, and reading one as that float loses no digit.
#[cold]
fn whole_float(literal: &str) -> Option<Value> {
    let number: f64 = literal.parse().ok()?;
    (number.to_string() == literal).then_some(Value::Float(number))
}
