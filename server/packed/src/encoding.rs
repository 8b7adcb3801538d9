//! The stored encoding of numbers, byte strings and values. A number is unsigned LEB128, and a value
//! begins with a tag. Data folders hold these bytes, so none may change its meaning.

use tinedb_proto::{Limits, Text, Value};

use crate::{Node, Packed, View};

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
/// Followed by a deadline and then the value. It is new in format 2, and stands only at the top level.
const EXPIRING: u8 = 10;

/// Bounds the decoder's stack. The server's own records wrap a result in a few more levels.
const MAX_DEPTH: usize = 512;
const _: () = assert!(Limits::MAX_RESULT_DEPTH + 8 <= MAX_DEPTH);
/// A count reserves no more than this before its elements have been seen.
const MAX_RESERVED: usize = 1024;

/// Appends `number`.
#[inline]
pub fn encode_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends `bytes`, after their length.
#[inline]
pub fn encode_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    encode_number(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

impl Packed {
    /// Appends the value and its deadline. False if the value is too deep to be read back, which none
    /// within the protocol's limits is.
    #[inline]
    #[must_use]
    pub fn encode(&self, out: &mut Vec<u8>) -> bool {
        self.deadline().into_iter().for_each(|deadline| tagged(out, EXPIRING, deadline));
        match self.view() {
            View::Node(node) => encode_node(out, node),
            View::Large(value) => return encode_large(out, value, MAX_DEPTH),
        }
        true
    }

    /// Takes what [`Packed::encode`] wrote off the front of `bytes`. `None` if they are malformed.
    pub fn decode(bytes: &mut &[u8]) -> Option<Self> {
        let mut decoder = Decoder(bytes);
        let packed = decoder.value_or_absent()?;
        *bytes = decoder.0;
        packed
    }
}

#[inline]
fn tagged(out: &mut Vec<u8>, tag: u8, number: u64) {
    out.push(tag);
    encode_number(out, number);
}

fn encode_node(out: &mut Vec<u8>, node: Node) {
    match node {
        Node::Null => out.push(NULL),
        Node::Bool(flag) => out.push(if flag { TRUE } else { FALSE }),
        Node::Int(number @ 0..) => tagged(out, NATURAL, number as u64),
        Node::Int(number) => tagged(out, NEGATIVE, !number as u64),
        Node::UInt(number) => tagged(out, NATURAL, number),
        Node::Float(number) => {
            out.push(FLOAT);
            out.extend(number.to_le_bytes());
        }
        Node::String(bytes) => {
            out.push(STRING);
            encode_bytes(out, bytes);
        }
        Node::Array(items) => {
            tagged(out, ARRAY, items.len() as u64);
            items.for_each(|item| encode_node(out, item));
        }
        Node::Object(members) => {
            tagged(out, OBJECT, members.len() as u64);
            for (name, member) in members {
                encode_bytes(out, name);
                encode_node(out, member);
            }
        }
    }
}

fn encode_large(out: &mut Vec<u8>, value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(_) | Value::Object(_) if levels == 0 => false,
        Value::Array(elements) => {
            tagged(out, ARRAY, elements.len() as u64);
            elements.iter().all(|element| encode_large(out, element, levels - 1))
        }
        Value::Object(object) => {
            tagged(out, OBJECT, object.len() as u64);
            object.iter().all(|(name, member)| {
                encode_bytes(out, name.as_bytes());
                encode_large(out, member, levels - 1)
            })
        }
        scalar => {
            encode_node(out, Node::of_scalar(scalar));
            true
        }
    }
}

/// The bytes that are left. Each method gives `None` if they are malformed.
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    /// Takes a number.
    #[inline]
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

    /// Takes a byte string.
    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?.try_into().ok()?;
        self.0.split_off(..length)
    }

    /// Takes a value with its deadline, or [`ABSENT`].
    pub fn value_or_absent(&mut self) -> Option<Option<Packed>> {
        let deadline = match self.0 {
            [ABSENT, rest @ ..] => {
                self.0 = rest;
                return Some(None);
            }
            [EXPIRING, rest @ ..] => {
                self.0 = rest;
                Some(self.number()?)
            }
            _ => None,
        };
        Some(Some(Packed::from(self.value(MAX_DEPTH)?).with_deadline(deadline)))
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
