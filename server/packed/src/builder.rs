//! Writes the bytes that `node` describes.

use std::cell::Cell;
use std::ops::Range;

use tinedb_proto::Value;

use crate::encoding::{encode_bytes, encode_number};
use crate::node::{
    ARRAY, FALSE, FLOAT, NATURAL, NEGATIVE, NULL, OBJECT, SHORT_STRING, SMALL_NATURAL, STRING, TRUE,
};
use crate::word::{Attachment, Word};
use crate::{LONGEST_PACKED_STRING, Node, Packed, shape};

/// The most that a value may take with all its names written out. That bounds the work of unpacking.
const MOST_BYTES: usize = u16::MAX as usize;
const MOST_LEVELS: usize = 64;
/// An object's names are looked for among those of this many earlier objects of the value.
const MOST_NAME_LISTS: usize = 32;
/// No value has more JSON for each of its packed bytes than `false,` has.
const JSON_PER_BYTE: usize = 6;

/// The value is too large or too deep to be packed.
#[derive(Clone, Copy, Debug)]
pub struct TooLarge;

type Outcome = Result<(), TooLarge>;

/// Packs one value, part by part.
#[derive(Default)]
pub struct Builder {
    body: Vec<u8>,
    shape: Vec<u8>,
    /// Where in `shape` the first few lists of names are.
    name_lists: Vec<Range<usize>>,
    /// The bytes of every object's names, repeats included.
    name_bytes: usize,
    /// Where in `body` the sizes of the unfinished arrays and objects go.
    open: Vec<usize>,
}

thread_local! {
    static SPARE: Cell<Option<Box<Builder>>> = const { Cell::new(None) };
}

impl Builder {
    /// The value that `write` gives to the builder.
    #[inline]
    pub fn build<E: From<TooLarge>>(
        write: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<Packed, E> {
        let mut builder = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_default();
        let built = write(&mut builder).and_then(|()| Ok(builder.finish()?));
        builder.body.clear();
        builder.shape.clear();
        builder.name_lists.clear();
        builder.open.clear();
        builder.name_bytes = 0;
        _ = SPARE.try_with(|spare| spare.set(Some(builder)));
        built
    }

    fn finish(&self) -> Result<Packed, TooLarge> {
        assert!(self.open.is_empty() && !self.body.is_empty(), "the value is whole");
        self.check_room(0)?;
        if matches!(self.body[0], NATURAL | NEGATIVE | SMALL_NATURAL..)
            && let Node::Int(integer) = Node::root(&self.body, None)
        {
            return Ok(integer.into());
        }
        Ok(Packed(match shape::share(&self.shape) {
            Some(shared) => Word::block(None, Attachment::Shape(shared), [&self.body, &[]]),
            None => Word::block(None, Attachment::None, [&self.body, &self.shape]),
        }))
    }

    pub(crate) fn integer_block(integer: i64, deadline: Option<u64>) -> Packed {
        let mut builder = Self::default();
        builder.integer(integer);
        Packed(Word::block(deadline, Attachment::None, [&builder.body, &[]]))
    }

    /// At least the size of the JSON of what was written so far.
    #[inline]
    pub fn most_json_bytes(&self) -> usize {
        JSON_PER_BYTE * (self.body.len() + self.name_bytes)
    }

    /// How many arrays and objects are unfinished.
    #[inline]
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    #[inline]
    fn check_room(&self, more_bytes: usize) -> Outcome {
        let bytes = (self.body.len() + self.name_bytes).saturating_add(more_bytes);
        if bytes <= MOST_BYTES { Ok(()) } else { Err(TooLarge) }
    }

    /// Writes `value`.
    pub fn value(&mut self, value: &Value) -> Outcome {
        match value {
            Value::Array(items) => {
                self.begin_array(items.len())?;
                items.iter().try_for_each(|item| self.value(item))?;
                self.end()
            }
            Value::Object(members) => {
                self.begin_object(members.iter().map(|(name, _)| name.as_bytes()))?;
                members.iter().try_for_each(|(_, member)| self.value(member))?;
                self.end()
            }
            scalar => self.node(Node::of_scalar(scalar)),
        }
    }

    /// Writes `node`. The caller sees to it that a string is in UTF-8 and that a float is finite.
    #[inline(always)]
    pub fn node(&mut self, node: Node) -> Outcome {
        match node {
            Node::Null => self.body.push(NULL),
            Node::Bool(flag) => self.body.push(if flag { TRUE } else { FALSE }),
            Node::Int(integer) => self.integer(integer),
            Node::UInt(integer) => self.natural(integer),
            Node::Float(number) => {
                self.body.push(FLOAT);
                self.body.extend_from_slice(&number.to_le_bytes());
            }
            Node::String(bytes) => return self.string(bytes),
            Node::Array(_) | Node::Object(_) => return self.container(node),
        }
        Ok(())
    }

    fn container(&mut self, node: Node) -> Outcome {
        let mut items = match node {
            Node::Array(items) => self.begin_array(items.len()).map(|()| items)?,
            Node::Object(members) => {
                self.begin_object(members.names()).map(|()| members.values())?
            }
            _ => unreachable!("`node` writes the others"),
        };
        items.try_for_each(|item| self.node(item))?;
        self.end()
    }

    #[inline]
    fn integer(&mut self, integer: i64) {
        if integer >= 0 {
            return self.natural(integer as u64);
        }
        self.body.push(NEGATIVE);
        encode_number(&mut self.body, !integer as u64);
    }

    #[inline]
    fn natural(&mut self, natural: u64) {
        if natural <= u64::from(u8::MAX - SMALL_NATURAL) {
            return self.body.push(SMALL_NATURAL + natural as u8);
        }
        self.body.push(NATURAL);
        encode_number(&mut self.body, natural);
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) -> Outcome {
        if self.open.is_empty() && bytes.len() > LONGEST_PACKED_STRING {
            return Err(TooLarge);
        }
        self.check_room(bytes.len())?;
        if bytes.len() < usize::from(SMALL_NATURAL - SHORT_STRING) {
            self.body.push(SHORT_STRING + bytes.len() as u8);
            self.body.extend_from_slice(bytes);
        } else {
            self.body.push(STRING);
            encode_bytes(&mut self.body, bytes);
        }
        Ok(())
    }

    /// Starts an array. Write `count` items, and then call [`Builder::end`].
    #[inline]
    pub fn begin_array(&mut self, count: usize) -> Outcome {
        self.check_room(count)?;
        self.begin(ARRAY, count)
    }

    /// Starts an object with these `names`, which are in UTF-8, sorted and distinct. Write a value for
    /// each, and then call [`Builder::end`].
    #[inline]
    pub fn begin_object<'n>(&mut self, names: impl ExactSizeIterator<Item = &'n [u8]>) -> Outcome {
        let start = self.shape.len();
        encode_number(&mut self.shape, names.len() as u64);
        for name in names {
            self.check_room(name.len())?;
            let before = self.shape.len();
            encode_bytes(&mut self.shape, name);
            self.name_bytes += self.shape.len() - before;
        }
        self.begin_named(start)
    }

    /// The same for `count` names, given as their [`Members::name_list`](crate::Members::name_list).
    #[inline]
    pub fn begin_listed_object(&mut self, count: usize, list: &[u8]) -> Outcome {
        let start = self.shape.len();
        self.check_room(list.len())?;
        encode_number(&mut self.shape, count as u64);
        self.shape.extend_from_slice(list);
        self.name_bytes += list.len();
        self.begin_named(start)
    }

    /// Starts an object whose names end the shape, from `start` on.
    #[inline]
    fn begin_named(&mut self, start: usize) -> Outcome {
        let is_same = |list: &&Range<usize>| self.shape[(*list).clone()] == self.shape[start..];
        let offset = self.name_lists.iter().find(is_same).map_or(start, |list| list.start);
        if offset != start {
            self.shape.truncate(start);
        } else if self.name_lists.len() < MOST_NAME_LISTS {
            self.name_lists.push(start..self.shape.len());
        }
        self.begin(OBJECT, offset)
    }

    #[inline]
    fn begin(&mut self, tag: u8, first: usize) -> Outcome {
        if self.open.len() == MOST_LEVELS {
            return Err(TooLarge);
        }
        self.body.extend_from_slice(&[tag, 0, 0]);
        self.open.push(self.body.len());
        encode_number(&mut self.body, first as u64);
        Ok(())
    }

    /// Ends the innermost array or object.
    #[inline]
    pub fn end(&mut self) -> Outcome {
        let start = self.open.pop().expect("an array or an object was begun");
        self.check_room(0)?;
        let size = (self.body.len() - start) as u16;
        self.body[start - 2..start].copy_from_slice(&size.to_le_bytes());
        Ok(())
    }
}
