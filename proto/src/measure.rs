//! The size of a value as JSON, found without writing it and given up at a bound.

use std::io;

use crate::{Limits, Value};

impl Value {
    /// The size of this value as compact JSON without its escapes, or `None` if it is above
    /// `at_most` or too deep for any reply. The work is bounded by `at_most`.
    pub fn json_bytes(&self, at_most: usize) -> Option<usize> {
        measure(self, at_most, Limits::MAX_RESULT_DEPTH).ok()
    }
}

pub(crate) enum Excess {
    Bytes,
    Depth,
}

#[inline]
pub(crate) fn measure(value: &Value, max_bytes: usize, levels: usize) -> Result<usize, Excess> {
    let mut allowance = Allowance(max_bytes);
    allowance.spend(value, levels)?;
    Ok(max_bytes - allowance.0)
}

/// The bytes of JSON that may still be spent.
struct Allowance(usize);

impl Allowance {
    fn take(&mut self, bytes: usize) -> Result<(), Excess> {
        self.0 = self.0.checked_sub(bytes).ok_or(Excess::Bytes)?;
        Ok(())
    }

    fn spend(&mut self, value: &Value, levels: usize) -> Result<(), Excess> {
        let digits = |number: u64| number.checked_ilog10().unwrap_or(0) as usize + 1;
        let inner_levels = || levels.checked_sub(1).ok_or(Excess::Depth);
        match value {
            Value::Null | Value::Bool(true) => self.take(4),
            Value::Bool(false) => self.take(5),
            Value::Int(number) => {
                self.take(digits(number.unsigned_abs()) + usize::from(*number < 0))
            }
            Value::UInt(number) => self.take(digits(*number)),
            Value::Float(number) => serde_json::to_writer(self, number).or(Err(Excess::Bytes)),
            Value::String(text) => self.take(text.len() + 2),
            Value::Array(elements) => {
                let levels = inner_levels()?;
                self.take(elements.len().max(1) + 1)?;
                elements.iter().try_for_each(|element| self.spend(element, levels))
            }
            Value::Object(object) => {
                let levels = inner_levels()?;
                self.take(object.len().max(1) + 1)?;
                object.iter().try_for_each(|(name, member)| {
                    self.take(name.len() + 3)?;
                    self.spend(member, levels)
                })
            }
        }
    }
}

impl io::Write for Allowance {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.take(bytes.len()).or(Err(io::ErrorKind::FileTooLarge))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
