//! Numbers, byte strings and values. A number is unsigned LEB128, and a value begins with a tag.

use tinedb_proto::{Limits, Text, Value};

/// Stands for a deletion, in place of a value.
pub const ABSENT: u8 = 0;
const NULL: u8 = 1;
const FALSE: u8 = 2;
const TRUE: u8 = 3;
const NATURAL: u8 = 4;
/// Followed by the number `-1 - n`.
const NEGATIVE: u8 = 5;
const FLOAT: u8 = 6;
const STRING: u8 = 7;
const ARRAY: u8 = 8;
const OBJECT: u8 = 9;

/// Bounds the decoder's stack. The server's own records wrap a result in a few more levels.
const MAX_DEPTH: usize = 512;
const _: () = assert!(Limits::MAX_RESULT_DEPTH + 8 <= MAX_DEPTH);
/// A count reserves no more than this before its elements have been seen.
const MAX_RESERVED: usize = 1024;

pub fn encode_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn encode_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    encode_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// False if `value` is too deep to be read back, which none within the protocol's limits is.
pub fn encode_value(out: &mut Vec<u8>, value: &Value) -> bool {
    encode_within(out, value, MAX_DEPTH)
}

fn encode_within(out: &mut Vec<u8>, value: &Value, levels: usize) -> bool {
    let mut tagged = |tag, number| {
        out.push(tag);
        encode_number(out, number);
    };
    match value {
        Value::Null => out.push(NULL),
        Value::Bool(flag) => out.push(if *flag { TRUE } else { FALSE }),
        Value::Int(number @ 0..) => tagged(NATURAL, *number as u64),
        Value::Int(number) => tagged(NEGATIVE, !*number as u64),
        Value::UInt(number) => tagged(NATURAL, *number),
        Value::Float(number) => {
            out.push(FLOAT);
            out.extend(number.to_le_bytes());
        }
        Value::String(text) => {
            out.push(STRING);
            encode_bytes(out, text.as_bytes());
        }
        Value::Array(_) | Value::Object(_) if levels == 0 => return false,
        Value::Array(elements) => {
            tagged(ARRAY, elements.len() as u64);
            return elements.iter().all(|element| encode_within(out, element, levels - 1));
        }
        Value::Object(object) => {
            tagged(OBJECT, object.len() as u64);
            return object.iter().all(|(name, member)| {
                encode_bytes(out, name.as_bytes());
                encode_within(out, member, levels - 1)
            });
        }
    }
    true
}

/// The bytes that are left. Each method gives `None` if they are malformed.
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    pub fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            number |= u128::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return number.try_into().ok();
            }
        }
        None
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?.try_into().ok()?;
        self.0.split_off(..length)
    }

    pub fn value_or_absent(&mut self) -> Option<Option<Value>> {
        match self.0 {
            [ABSENT, rest @ ..] => {
                self.0 = rest;
                Some(None)
            }
            _ => self.value(MAX_DEPTH).map(Some),
        }
    }

    fn value(&mut self, levels: usize) -> Option<Value> {
        Some(match *self.0.split_off_first()? {
            NULL => Value::Null,
            FALSE => false.into(),
            TRUE => true.into(),
            NATURAL => self.number()?.into(),
            NEGATIVE => Value::Int(!i64::try_from(self.number()?).ok()?),
            FLOAT => {
                let number = f64::from_le_bytes(self.0.split_off(..8)?.try_into().ok()?);
                number.is_finite().then_some(Value::Float(number))?
            }
            STRING => self.text()?.into(),
            ARRAY => {
                let levels = levels.checked_sub(1)?;
                self.list(|decoder| decoder.value(levels))?.into()
            }
            OBJECT => {
                let levels = levels.checked_sub(1)?;
                Value::object(self.list(|decoder| Some((decoder.text()?, decoder.value(levels)?)))?)
            }
            _ => return None,
        })
    }

    fn text(&mut self) -> Option<Text> {
        str::from_utf8(self.bytes()?).ok().map(Text::from)
    }

    fn list<T>(&mut self, element: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        let count = usize::try_from(self.number()?).ok()?;
        let mut elements = Vec::with_capacity(count.min(MAX_RESERVED));
        for _ in 0..count {
            elements.push(element(self)?);
        }
        Some(elements)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn nested(levels: usize) -> Value {
        (0..levels).fold(Value::Null, |inner, _| vec![inner].into())
    }

    fn round_trip(value: &Value) -> Option<Value> {
        let mut bytes = Vec::new();
        assert!(encode_value(&mut bytes, value));
        let mut decoder = Decoder(&bytes);
        decoder.value_or_absent()?.filter(|_| decoder.0.is_empty())
    }

    fn values() -> impl Strategy<Value = Value> {
        let scalar = prop_oneof![
            Just(Value::Null),
            any::<bool>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<u64>().prop_map(Value::from),
            prop::sample::select(vec![i64::MIN, -1, 0, 127, 128, i64::MAX]).prop_map(Value::from),
            any::<f64>().prop_map(Value::Float),
            any::<String>().prop_map(Value::from),
        ];
        scalar.prop_recursive(4, 32, 4, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..4).prop_map(Value::from),
                prop::collection::vec((any::<String>(), inner), 0..4).prop_map(Value::object),
            ]
        })
    }

    #[test]
    fn the_encoder_and_the_decoder_agree_on_depth() {
        assert_eq!(round_trip(&nested(MAX_DEPTH)), Some(nested(MAX_DEPTH)));
        assert!(!encode_value(&mut Vec::new(), &nested(MAX_DEPTH + 1)));
        assert_eq!(Decoder(&[ARRAY, 1].repeat(1_000_000)).value_or_absent(), None);
    }

    proptest! {
        #[test]
        fn a_value_comes_back_the_same(value in values()) {
            prop_assert_eq!(round_trip(&value), Some(value));
        }

        #[test]
        fn any_bytes_are_refused_or_are_a_value(
            bytes in prop::collection::vec(prop_oneof![0..=OBJECT, any::<u8>()], 0..64),
        ) {
            if let Some(Some(value)) = Decoder(&bytes).value_or_absent() {
                prop_assert_eq!(round_trip(&value), Some(value));
            }
        }
    }
}
