//! Reads packed bytes. Only the builder writes them, so they are never malformed.
//!
//! A value begins with a tag. An array or object then has the size of its rest in two bytes, so any
//! value is passed in constant time. An array goes on with its count and its items, and an object
//! with the offset of its names in the shape and its members' values. There the names are a count,
//! and then each name's length and bytes, in order. All other numbers are LEB128.

use tinedb_proto::{Text, Value};

pub(crate) const NULL: u8 = 0;
pub(crate) const FALSE: u8 = 1;
pub(crate) const TRUE: u8 = 2;
pub(crate) const FLOAT: u8 = 3;
pub(crate) const NATURAL: u8 = 4;
/// Followed by the number `-1 - n`.
pub(crate) const NEGATIVE: u8 = 5;
pub(crate) const STRING: u8 = 6;
pub(crate) const ARRAY: u8 = 7;
pub(crate) const OBJECT: u8 = 8;
/// This tag plus `n` begins a string of `n` bytes, up to the next kind of tag.
pub(crate) const SHORT_STRING: u8 = 16;
/// This tag plus `n` is the integer `n`.
pub(crate) const SMALL_NATURAL: u8 = 128;

const WELL_FORMED: &str = "packed bytes are well formed";

/// A packed value, or a part of one. Its variants are those of [`Value`].
#[derive(Clone, Copy)]
#[expect(missing_docs, reason = "`Value` describes them")]
pub enum Node<'a> {
    Null,
    Bool(bool),
    Int(i64),
    UInt(u64),
    Float(f64),
    /// In UTF-8.
    String(&'a [u8]),
    Array(Items<'a>),
    Object(Members<'a>),
}

/// The items of an array.
#[derive(Clone, Copy)]
pub struct Items<'a> {
    left: usize,
    body: &'a [u8],
    shape: &'a [u8],
}

/// The members of an object, in the order of their names, which are in UTF-8.
#[derive(Clone, Copy)]
pub struct Members<'a> {
    names: &'a [u8],
    values: Items<'a>,
}

/// Divides a block's bytes. Unless the shape is `shared`, it follows the value.
#[inline]
pub(crate) fn body_and_shape<'a>(bytes: &'a [u8], shared: Option<&'a [u8]>) -> [&'a [u8]; 2] {
    match (bytes, shared) {
        (_, Some(shape)) => [bytes, shape],
        (&[ARRAY | OBJECT, low, high, ..], None) => {
            bytes.split_at(3 + usize::from(u16::from_le_bytes([low, high]))).into()
        }
        _ => [bytes, &[]],
    }
}

#[inline(always)]
fn number(bytes: &mut &[u8]) -> u64 {
    if let [small @ ..0x80, rest @ ..] = *bytes {
        *bytes = rest;
        return (*small).into();
    }
    let (mut number, mut shift) = (0, 0);
    loop {
        let [byte] = fixed(bytes);
        number |= u64::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

#[inline(always)]
fn take<'a>(bytes: &mut &'a [u8], count: usize) -> &'a [u8] {
    bytes.split_off(..count).expect(WELL_FORMED)
}

#[inline(always)]
fn fixed<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    take(bytes, N).try_into().expect(WELL_FORMED)
}

#[inline(always)]
fn counted<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let count = number(bytes) as usize;
    take(bytes, count)
}

/// Moves past one value.
#[inline(always)]
fn pass(bytes: &mut &[u8]) {
    let [tag] = fixed(bytes);
    let size = match tag {
        SMALL_NATURAL.. | NULL | FALSE | TRUE => 0,
        SHORT_STRING.. => (tag - SHORT_STRING).into(),
        ARRAY | OBJECT => u16::from_le_bytes(fixed(bytes)).into(),
        STRING => number(bytes) as usize,
        FLOAT => size_of::<f64>(),
        _ => {
            number(bytes);
            0
        }
    };
    take(bytes, size);
}

pub(crate) fn text(bytes: &[u8]) -> Text {
    str::from_utf8(bytes).expect(WELL_FORMED).into()
}

impl<'a> Node<'a> {
    #[inline(always)]
    pub(crate) fn root(bytes: &'a [u8], shared: Option<&'a [u8]>) -> Self {
        let [mut body, shape] = body_and_shape(bytes, shared);
        Self::read(&mut body, shape)
    }

    #[inline(always)]
    fn read(bytes: &mut &'a [u8], shape: &'a [u8]) -> Self {
        let [tag] = fixed(bytes);
        match tag {
            SMALL_NATURAL.. => Self::Int((tag - SMALL_NATURAL).into()),
            SHORT_STRING.. => Self::String(take(bytes, (tag - SHORT_STRING).into())),
            STRING => Self::String(counted(bytes)),
            NATURAL => {
                let natural = number(bytes);
                i64::try_from(natural).map_or(Self::UInt(natural), Self::Int)
            }
            NEGATIVE => Self::Int(!(number(bytes) as i64)),
            FLOAT => Self::Float(f64::from_le_bytes(fixed(bytes))),
            ARRAY | OBJECT => {
                let size = u16::from_le_bytes(fixed(bytes));
                let mut body = take(bytes, size.into());
                let first = number(&mut body) as usize;
                if tag == ARRAY {
                    return Self::Array(Items { left: first, body, shape });
                }
                let mut names = &shape[first..];
                let values = Items { left: number(&mut names) as usize, body, shape };
                Self::Object(Members { names, values })
            }
            NULL => Self::Null,
            _ => Self::Bool(tag == TRUE),
        }
    }

    /// For a `value` that is neither an array nor an object.
    #[inline(always)]
    pub(crate) fn of_scalar(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(*flag),
            Value::Int(integer) => Self::Int(*integer),
            Value::UInt(integer) => Self::UInt(*integer),
            Value::Float(number) => Self::Float(*number),
            Value::String(text) => Self::String(text.as_bytes()),
            Value::Array(_) | Value::Object(_) => unreachable!("the caller has handled these"),
        }
    }

    /// The same value, unpacked.
    #[inline]
    pub fn to_value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Bool(flag) => Value::Bool(flag),
            Self::Int(integer) => Value::Int(integer),
            Self::UInt(integer) => Value::UInt(integer),
            Self::Float(number) => Value::Float(number),
            Self::String(bytes) => Value::String(text(bytes)),
            Self::Array(items) => items.to_value(),
            Self::Object(members) => members.to_value(),
        }
    }
}

// A range's `map` has a length that the standard library trusts, so these allocate once.
impl Items<'_> {
    fn to_value(mut self) -> Value {
        (0..self.len()).map(|_| self.next().expect(WELL_FORMED).to_value()).collect()
    }
}

impl<'a> Members<'a> {
    fn to_value(mut self) -> Value {
        let members = (0..self.len()).map(|_| self.next().expect(WELL_FORMED));
        Value::Object(members.map(|(name, member)| (text(name), member.to_value())).collect())
    }

    /// The names alone.
    #[inline]
    pub fn names(self) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        let mut names = self.names;
        (0..self.len()).map(move |_| counted(&mut names))
    }

    /// Bytes that are equal for two objects exactly when their names are.
    #[inline]
    pub fn name_list(self) -> &'a [u8] {
        let mut rest = self.names;
        (0..self.len()).for_each(|_| _ = counted(&mut rest));
        &self.names[..self.names.len() - rest.len()]
    }

    #[inline(always)]
    pub(crate) fn name_list_starts_with(self, start: &[u8]) -> bool {
        let Some(own) = self.names.get(..start.len()) else { return false };
        // Word by word, since these are too short to repay a call of `memcmp`.
        match (own.last_chunk::<8>(), start.last_chunk::<8>()) {
            (Some(own_last), Some(last)) => {
                let mut words = own.as_chunks::<8>().0.iter().zip(start.as_chunks().0);
                own_last == last && words.all(|(own, word): (_, &[u8; 8])| own == word)
            }
            _ => own == start,
        }
    }

    /// The values alone.
    #[inline]
    pub fn values(self) -> Items<'a> {
        self.values
    }
}

impl<'a> Iterator for Items<'a> {
    type Item = Node<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Node<'a>> {
        self.left = self.left.checked_sub(1)?;
        Some(Node::read(&mut self.body, self.shape))
    }

    #[inline(always)]
    fn nth(&mut self, passed: usize) -> Option<Node<'a>> {
        for _ in 0..passed {
            self.left = self.left.checked_sub(1)?;
            pass(&mut self.body);
        }
        self.next()
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Items<'_> {}

impl<'a> Iterator for Members<'a> {
    type Item = (&'a [u8], Node<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let value = self.values.next()?;
        Some((counted(&mut self.names), value))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.values.size_hint()
    }
}

impl ExactSizeIterator for Members<'_> {}
