//! Reads values, and the fields of a request that must be of one type.

use super::reader::Reader;
use crate::error::quote;
use crate::{Error, Limit, Result, Text, Value};

impl Reader<'_> {
    pub fn value(&mut self) -> Result<Value> {
        self.value_within(self.limits.safe_value_depth())
    }

    fn value_within(&mut self, levels: usize) -> Result<Value> {
        match self.peek() {
            Some(b'"') => Ok(self.string()?.as_ref().into()),
            Some(b'-' | b'0'..=b'9') => self.number(),
            Some(b'[' | b'{') if levels == 0 => Err(self.limits.exceeded(Limit::ValueDepth)),
            _ if self.eat(b'[') => {
                let start = self.open_elements.len();
                self.elements(|reader| {
                    let element = reader.value_within(levels - 1)?;
                    reader.open_elements.push(element);
                    Ok(())
                })?;
                Ok(self.open_elements.drain(start..).collect())
            }
            _ if self.eat(b'{') => {
                let start = self.open_members.len();
                self.members(|reader, name| {
                    let member = reader.value_within(levels - 1)?;
                    reader.open_members.push((name.into(), member));
                    Ok(())
                })?;
                Ok(Value::Object(self.open_members.drain(start..).collect()))
            }
            _ if self.eat_word("true") => Ok(Value::Bool(true)),
            _ if self.eat_word("false") => Ok(Value::Bool(false)),
            _ if self.eat_word("null") => Ok(Value::Null),
            _ => Err(self.expected("a value (a string needs double quotes)")),
        }
    }

    /// Consumes the bracket that opens `what`, or says what stands there instead.
    #[inline]
    pub fn open(&mut self, bracket: u8, what: &str) -> Result<()> {
        if self.eat(bracket) {
            return Ok(());
        }
        let wanted = if bracket == b'[' { "an array" } else { "an object" };
        if self.peek().is_none() {
            return Err(self.expected(wanted));
        }
        let found = self.value()?.kind();
        Err(Error::bad_request(format!("{what} must be {wanted}, not {found}")))
    }

    #[inline]
    pub fn text_field(&mut self, name: &str) -> Result<Text> {
        if self.peek() == Some(b'"') {
            return Ok(self.string()?.as_ref().into());
        }
        Err(mismatch(name, "a string", &self.value()?))
    }

    pub fn names_field(&mut self, name: &str) -> Result<Vec<Text>> {
        self.open(b'[', &format!("`{name}`"))?;
        let mut names = Vec::new();
        self.elements(|reader| match reader.value()? {
            Value::String(text) => {
                names.push(text);
                Ok(())
            }
            other => Err(mismatch(name, "an array of strings", &other)),
        })?;
        Ok(names)
    }

    pub fn flag_field(&mut self, name: &str) -> Result<bool> {
        match self.value()? {
            Value::Bool(flag) => Ok(flag),
            other => Err(mismatch(name, "true or false", &other)),
        }
    }

    /// Reads a value where an integer belongs, so that `-0` is 0 and not a float.
    fn whole_number(&mut self) -> Result<Value> {
        match self.value()? {
            Value::Float(zero) if zero == 0.0 && zero.is_sign_negative() => Ok(Value::Int(0)),
            value => Ok(value),
        }
    }

    pub fn integer_field(&mut self, name: &str) -> Result<i64> {
        let value = self.whole_number()?;
        value.as_i64().ok_or_else(|| mismatch(name, "a signed 64-bit integer", &value))
    }

    pub fn count_field(&mut self, name: &str) -> Result<u64> {
        let value = self.whole_number()?;
        value.as_u64().ok_or_else(|| mismatch(name, "an integer that is not negative", &value))
    }
}

#[cold]
pub(super) fn mismatch(name: &str, wanted: &str, found: &Value) -> Error {
    let found = match found {
        Value::String(text) => format!("the string {}", quote(text)),
        Value::Array(_) | Value::Object(_) => found.kind().to_owned(),
        _ => found.to_string(),
    };
    Error::bad_request(format!("`{name}` must be {wanted}, not {found}"))
}

#[cold]
pub(super) fn repeated(name: &str) -> Error {
    Error::bad_request(format!("the field `{name}` is given twice"))
}

#[cold]
pub(super) fn unknown(name: &str, owner: &str, known: &[&str]) -> Error {
    let (name, known) = (quote(name), known.join("`, `"));
    Error::bad_request(format!("unknown field {name}; {owner} takes `{known}`"))
}
