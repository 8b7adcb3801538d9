//! From Luau straight to a stored value, for the values that are small and well formed.
//!
//! This gives up on anything else without saying why. `read` then converts it or explains it.

use smallvec::SmallVec;
use tinedb_packed::{Builder, Node, Packed, TooLarge};
use tinedb_proto::{Limits, Value};

use super::{BigInteger, Null, exact_integer, marks};
use crate::luau::{Index, Kind};
use crate::run::{Run, Stack};

const LONGEST_INTEGER_BYTES: usize = "-9007199254740992".len();
/// An object's members are sorted on Luau's stack, which holds a few thousand values.
const HIGHEST_INDEX: Index = 2048;

struct GivenUp;

impl From<TooLarge> for GivenUp {
    fn from(_: TooLarge) -> Self {
        Self
    }
}

type Packing = Result<(), GivenUp>;

/// The value at `index`, which counts from the bottom, unless it is null or beyond a limit.
#[inline]
pub(crate) fn pack(stack: &mut Stack, run: &Run, index: Index) -> Option<Packed> {
    let Limits { value_bytes, value_depth, .. } = run.config().limits;
    if let Some(integer) = stack.number(index).and_then(exact_integer) {
        return (value_bytes >= LONGEST_INTEGER_BYTES).then(|| integer.into());
    }
    if matches!(stack.kind(index), Kind::Nil | Kind::Userdata) {
        return None;
    }
    let top = stack.top();
    let packed = Builder::build(|builder| {
        Packer { builder, stack, run, value_depth }.value(index)?;
        run.meter.expect_steps_of(builder.most_json_bytes());
        if builder.most_json_bytes() <= value_bytes { Ok(()) } else { Err(GivenUp) }
    });
    stack.truncate(top);
    packed.ok()
}

struct Packer<'a> {
    builder: &'a mut Builder,
    stack: &'a mut Stack,
    run: &'a Run,
    value_depth: usize,
}

impl Packer<'_> {
    #[inline]
    fn value(&mut self, index: Index) -> Packing {
        let stack = &*self.stack;
        let node = match stack.kind(index) {
            Kind::Number => {
                let number = stack.number(index).filter(|it| it.is_finite()).ok_or(GivenUp)?;
                exact_integer(number).map_or(Node::Float(number), Node::Int)
            }
            Kind::String => Node::String(text(stack, index)?),
            Kind::Boolean => Node::Bool(stack.is_truthy(index)),
            Kind::Table => return self.table(index),
            _ if stack.userdata::<Null>(index).is_some() => Node::Null,
            _ => {
                let integer: Value = stack.userdata::<BigInteger>(index).ok_or(GivenUp)?.to_value();
                return Ok(self.builder.value(&integer)?);
            }
        };
        Ok(self.builder.node(node)?)
    }

    fn table(&mut self, table: Index) -> Packing {
        if self.builder.depth() >= self.value_depth {
            return Err(GivenUp);
        }
        match self.stack.length(table) {
            0 => self.object(table),
            length => self.array(table, length),
        }?;
        Ok(self.builder.end()?)
    }

    fn array(&mut self, table: Index, length: usize) -> Packing {
        self.builder.begin_array(length)?;
        let (name, mut count, mut cursor) = (self.stack.top() + 1, 0, 0);
        while self.stack.push_next_entry(table, &mut cursor) {
            count += 1;
            if self.stack.number(name) != Some(count as f64) {
                return Err(GivenUp);
            }
            self.member(table, name)?;
            self.stack.pop(2);
        }
        if count == length { Ok(()) } else { Err(GivenUp) }
    }

    /// Or an empty array.
    fn object(&mut self, table: Index) -> Packing {
        let (stack, bottom, mut cursor) = (&*self.stack, self.stack.top(), 0);
        let mut names = SmallVec::<[(u64, &[u8], Index); 16]>::new();
        while stack.push_next_entry(table, &mut cursor) {
            let place = bottom + 1 + 2 * names.len() as Index;
            if place > HIGHEST_INDEX {
                return Err(GivenUp);
            }
            let name = text(stack, place)?;
            names.push((leading_bytes(name), name, place));
        }
        names.sort_unstable();
        let places: SmallVec<[Index; 16]> = names.iter().map(|(.., place)| *place).collect();
        if !places.is_empty() {
            self.builder.begin_object(names.iter().map(|(_, name, _)| *name))?;
        }
        drop(names);
        match (marks::is_marked_array(self.stack, table), places.is_empty()) {
            (true, true) => self.builder.begin_array(0)?,
            (true, false) => return Err(GivenUp),
            (false, true) => self.builder.begin_object(std::iter::empty())?,
            (false, false) => places.into_iter().try_for_each(|name| self.member(table, name))?,
        }
        self.stack.truncate(bottom);
        Ok(())
    }

    /// Packs the value that follows its `name` on the stack.
    #[inline]
    fn member(&mut self, table: Index, name: Index) -> Packing {
        if self.run.has_floats.get()
            && let Some(number) = self.stack.number(name + 1)
            && exact_integer(number).is_some()
        {
            self.stack.push_copy(name);
            self.stack.push_copy(name + 1);
            let is_float = marks::is_marked_float(self.stack, table);
            self.stack.pop(2);
            if is_float {
                return Ok(self.builder.node(Node::Float(number))?);
            }
        }
        self.value(name + 1)
    }
}

#[inline]
fn text(stack: &Stack, index: Index) -> Result<&[u8], GivenUp> {
    let is_text = |bytes: &&[u8]| bytes.is_ascii() || str::from_utf8(bytes).is_ok();
    stack.bytes(index).filter(is_text).ok_or(GivenUp)
}

/// A number that orders most names without a look at their bytes.
#[inline]
fn leading_bytes(name: &[u8]) -> u64 {
    name.iter().take(3).zip([16, 8, 0]).map(|(byte, shift)| u64::from(*byte) << shift).sum()
}
