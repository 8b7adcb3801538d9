//! The compact form in which tinedb stores JSON values.
//!
//! A [`Packed`] is one word. It holds an integer itself, and otherwise points to one allocation. The
//! member names of a document form its *shape*, which documents with the same names share:
//!
//! ```text
//! {"id":7,"tags":["a"]}    word ──► | count, size | shape | object 7 array "a" |
//!                                                    └────► | 2 "id" "tags" |
//! ```
//!
//! A shape that is seldom used stays in its document's allocation. A large value is kept as the
//! [`Value`] that it came as, so that replies can share it and reading it takes constant time.
//!
//! ```
//! use tinedb_packed::Packed;
//! use tinedb_proto::Value;
//!
//! let seat = Packed::from(&Value::object([("row", 12.into()), ("held_by", "ada".into())]));
//! let freed = seat.patched(&Value::object([("held_by", Value::Null)]), &Default::default())?;
//! assert_eq!(freed.to_value(), Value::object([("row", 12.into())]));
//! # Ok::<(), tinedb_proto::Error>(())
//! ```
//!
//! This crate is a part of the server, and its items change with the server's needs.
//!
//! | Module | Job |
//! |---|---|
//! | `word` | the allocation and its reference count; the only unsafe code |
//! | `node`, `builder` | reading and writing the bytes |
//! | `shape` | sharing member names |
//! | `fields`, `picker`, `patch` | reading and changing some members without converting the others |
//! | `encoding` | the bytes on disk, which unlike those in memory never change |

mod builder;
pub mod encoding;
mod fields;
mod node;
mod patch;
mod picker;
mod shape;
mod word;

use std::fmt;

use tinedb_proto::Value;

pub use crate::builder::{Builder, TooLarge};
pub use crate::fields::Fields;
pub use crate::node::{Items, Members, Node};
pub use crate::picker::Picker;
use crate::word::{Attachment, Content, Word};

/// A longer string gains next to nothing from packing, and would be copied for each reader.
const LONGEST_PACKED_STRING: usize = 1024;

/// A JSON value, and perhaps a deadline. It clones in constant time, and equality is exact.
#[derive(Clone)]
pub struct Packed(Word);

const _: () = assert!(size_of::<Option<Packed>>() == size_of::<usize>());

/// What a [`Packed`] holds.
pub enum View<'a> {
    /// A value in packed form.
    Node(Node<'a>),
    /// A value that was too large to pack.
    Large(&'a Value),
}

impl Packed {
    /// Looks at the value without converting it.
    #[inline(always)]
    pub fn view(&self) -> View<'_> {
        match self.0.content() {
            Content::Integer(integer) => View::Node(Node::Int(integer)),
            Content::Bytes(bytes, shape) => View::Node(Node::root(bytes, shape.map(|it| &***it))),
            Content::Large(value) => View::Large(value),
        }
    }

    /// Whether [`Packed::view`] gives a node, which bounds the work of converting it.
    #[inline]
    pub fn is_small(&self) -> bool {
        !matches!(self.0.content(), Content::Large(_))
    }

    /// The value, without the deadline.
    #[inline]
    pub fn to_value(&self) -> Value {
        match self.view() {
            View::Node(node) => node.to_value(),
            View::Large(value) => value.clone(),
        }
    }

    /// When the key that holds this expires, in Unix milliseconds.
    #[inline]
    pub fn deadline(&self) -> Option<u64> {
        self.0.deadline()
    }

    /// The same value with another deadline, or with none.
    #[inline]
    #[must_use]
    pub fn with_deadline(self, deadline: Option<u64>) -> Self {
        if self.deadline() == deadline { self } else { self.copy(deadline, Value::clone) }
    }

    /// An equal value in a new allocation. `relocate` does the same for a large value.
    #[must_use]
    pub fn relocated(&self, relocate: impl FnOnce(&Value) -> Value) -> Self {
        self.copy(self.deadline(), relocate)
    }

    fn copy(&self, deadline: Option<u64>, copy_large: impl FnOnce(&Value) -> Value) -> Self {
        match (self.0.content(), self.view()) {
            (Content::Bytes(..), View::Node(Node::Int(integer))) if deadline.is_none() => {
                integer.into()
            }
            (Content::Integer(_), _) if deadline.is_none() => self.clone(),
            (Content::Integer(integer), _) => Builder::integer_block(integer, deadline),
            (Content::Bytes(bytes, shape), _) => {
                let shape = shape.cloned().map_or(Attachment::None, Attachment::Shape);
                Self(Word::block(deadline, shape, [bytes, &[]]))
            }
            (Content::Large(value), _) => Self::large(copy_large(value), deadline),
        }
    }

    fn large(value: Value, deadline: Option<u64>) -> Self {
        Self(Word::block(deadline, Attachment::Large(value), [&[], &[]]))
    }

    /// The address and the size of its allocation. A large value has further ones of its own.
    #[inline]
    pub fn allocation(&self) -> Option<(usize, usize)> {
        self.0.allocation()
    }

    /// About how much memory the value keeps in use.
    pub fn heap_bytes(&self) -> usize {
        let own_bytes = self.allocation().map_or(0, |(_, bytes)| bytes);
        match self.view() {
            View::Node(_) => own_bytes,
            View::Large(value) => own_bytes + large_bytes(value),
        }
    }
}

fn large_bytes(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len(),
        Value::Array(items) => size_of_val(&**items) + items.iter().map(large_bytes).sum::<usize>(),
        Value::Object(members) => {
            let inner = members.iter().map(|(name, member)| name.len() + large_bytes(member));
            size_of_val(members.iter().as_slice()) + inner.sum::<usize>()
        }
        _ => 0,
    }
}

impl From<i64> for Packed {
    #[inline]
    fn from(integer: i64) -> Self {
        Word::integer(integer).map_or_else(|| Builder::integer_block(integer, None), Self)
    }
}

impl From<&Value> for Packed {
    #[inline]
    fn from(value: &Value) -> Self {
        match value {
            Value::Int(integer) => (*integer).into(),
            _ => Builder::build(|builder| builder.value(value))
                .unwrap_or_else(|TooLarge| Self::large(value.clone(), None)),
        }
    }
}

impl From<Value> for Packed {
    #[inline]
    fn from(value: Value) -> Self {
        Self::from(&value)
    }
}

/// A value has one packed form, but for where its shape is kept.
impl PartialEq for Packed {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.0.is(&other.0)
            || self.deadline() == other.deadline()
                && match (self.0.content(), other.0.content()) {
                    (Content::Bytes(left, left_shape), Content::Bytes(right, right_shape)) => {
                        node::body_and_shape(left, left_shape.map(|it| &***it))
                            == node::body_and_shape(right, right_shape.map(|it| &***it))
                    }
                    (Content::Large(left), Content::Large(right)) => left == right,
                    _ => false,
                }
    }
}

impl Eq for Packed {}

impl fmt::Debug for Packed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.to_value())?;
        self.deadline().map_or(Ok(()), |deadline| write!(formatter, " until {deadline}"))
    }
}
