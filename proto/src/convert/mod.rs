//! Conversions between [`Value`] and any serde type, in the shapes that serde_json uses.

mod deserializer;
mod serializer;
mod value;

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorCode, Result, Value};

/// Converts `source` to a value. NaN, the infinities and integers beyond 64 bits are a
/// `bad_request`: JSON has no place for them, and none is replaced by something else.
pub fn to_value<T: Serialize + ?Sized>(source: &T) -> Result<Value> {
    source.serialize(serializer::ToValue::new())
}

/// Reads a `T` out of `value`, or fails with `wrong_type`.
pub fn from_value<'a, T: Deserialize<'a>>(value: &'a Value) -> Result<T> {
    T::deserialize(deserializer::FromValue(value))
}

pub(crate) fn float(number: f64) -> Result<Value> {
    if number.is_finite() {
        return Ok(Value::Float(number));
    }
    Err(Error::bad_request(format!("{number} is not a JSON number; use a string or null for it")))
}

fn wide_integer<N: Copy + Display + TryInto<i64> + TryInto<u64>>(number: N) -> Result<Value> {
    let fitted = number.try_into().map(Value::Int).or_else(|_| number.try_into().map(Value::UInt));
    fitted.map_err(|_| {
        Error::bad_request(format!(
            "the integer {number} does not fit in 64 bits; write it as a string"
        ))
    })
}

impl serde::ser::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::bad_request(message.to_string())
    }
}

impl serde::de::Error for Error {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(ErrorCode::WrongType, message.to_string())
    }
}
