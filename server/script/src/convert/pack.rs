//! From Luau straight to a stored value, for the values that are small and well formed.
//!
//! This gives up on anything else without saying why. `read` then converts it or explains it.

use smallvec::SmallVec;
use tinedb_packed::{Builder, Node, Packed, TooLarge};
use tinedb_proto::{Limits, Value};

use super::{BigInteger, Null, exact_integer, marks};
use crate::luau::{Index, Kind, Seen, TableView, Templates, View, Viewer};
use crate::run::{Run, Stack};

const LONGEST_INTEGER_BYTES: usize = "-9007199254740992".len();
/// Nothing here looks at the clock, so the places of all a value's tables, used or not, are bounded.
const MOST_PLACES: usize = 1 << 18;
/// The same for one object, whose names are sorted, and for the bytes of those names.
const MOST_OBJECT_PLACES: usize = 1024;
const MOST_NAME_BYTES: usize = 1 << 16;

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
    let (viewer, has_floats) = (stack.viewer(), run.has_floats.get());
    let packed = Builder::build(|builder| {
        let (value, templates) = (viewer.at(index), &*run.templates.borrow());
        Packer { builder, viewer, templates, has_floats, value_depth, places_left: MOST_PLACES }
            .value(value)?;
        run.meter.expect_steps_of(builder.most_json_bytes());
        if builder.most_json_bytes() <= value_bytes { Ok(()) } else { Err(GivenUp) }
    });
    packed.ok()
}

struct Packer<'a, 'b> {
    builder: &'b mut Builder,
    viewer: Viewer<'a, Run>,
    templates: &'b Templates,
    has_floats: bool,
    value_depth: usize,
    places_left: usize,
}

impl<'a> Packer<'a, '_> {
    #[inline(always)]
    fn value(&mut self, value: Seen<'a>) -> Packing {
        Ok(match value.view() {
            View::Number(number) => match exact_integer(number) {
                Some(integer) => self.builder.node(Node::Int(integer)),
                None if number.is_finite() => self.builder.node(Node::Float(number)),
                None => return Err(GivenUp),
            },
            View::String(bytes) => self.builder.node(Node::String(text(bytes)?)),
            View::Boolean(flag) => self.builder.node(Node::Bool(flag)),
            View::Table(table) => return self.table(value, table),
            View::Other => return self.userdata(value),
        }?)
    }

    #[inline(never)]
    fn userdata(&mut self, value: Seen<'a>) -> Packing {
        let value = match self.viewer.userdata::<Null>(value) {
            Some(Null) => Value::Null,
            None => self.viewer.userdata::<BigInteger>(value).ok_or(GivenUp)?.to_value(),
        };
        Ok(self.builder.value(&value)?)
    }

    #[inline(never)]
    fn table(&mut self, value: Seen<'a>, table: TableView<'a>) -> Packing {
        let places = table.items().len() + table.places();
        self.places_left = self.places_left.checked_sub(places).ok_or(GivenUp)?;
        if self.builder.depth() >= self.value_depth || table.places() > MOST_OBJECT_PLACES {
            return Err(GivenUp);
        }
        let floats = self.has_floats.then(|| marks::floats_of(&mut self.viewer, value));
        let floats = floats.filter(|floats| !floats.is_nil());
        match table.items().rposition(|item| !item.is_nil()) {
            Some(last) => self.array(table, last + 1, floats),
            None if table.is_flagged() => self.array(table, 0, floats),
            None => match self.templates.recognize(table).filter(|_| floats.is_none()) {
                Some((list, places)) => self.known_object(table, list, places),
                None => self.object(table, floats),
            },
        }?;
        Ok(self.builder.end()?)
    }

    /// A gap is a nil, which `value` gives up on.
    #[inline]
    fn array(&mut self, table: TableView<'a>, length: usize, floats: Option<Seen<'a>>) -> Packing {
        if (0..table.places()).any(|place| table.entry(place).is_some()) {
            return Err(GivenUp);
        }
        self.builder.begin_array(length)?;
        for (item, position) in table.items().zip(1..=length) {
            self.member(|| Seen::number(position as f64), item, floats)?;
        }
        Ok(())
    }

    #[inline]
    fn known_object(&mut self, table: TableView<'a>, list: &[u8], places: &[usize]) -> Packing {
        self.builder.begin_listed_object(places.len(), list)?;
        for place in places {
            self.value(table.value(*place))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn object(&mut self, table: TableView<'a>, floats: Option<Seen<'a>>) -> Packing {
        let entry = |order: &u64| table.entry(usize::from(*order as u16));
        let name = |order: &u64| entry(order).and_then(|(key, _)| bytes(key)).unwrap_or_default();
        // Each has the start of a name, and in its last two bytes the member's place.
        let (mut orders, mut name_bytes) = (SmallVec::<[u64; 32]>::new(), 0);
        for place in 0..table.places() {
            let Some((key, _)) = table.entry(place) else { continue };
            let name = bytes(key).ok_or(GivenUp)?;
            name_bytes += name.len();
            if name_bytes > MOST_NAME_BYTES {
                return Err(GivenUp);
            }
            orders.push(leading_bytes(text(name)?) | place as u64);
        }
        orders.sort_unstable();
        for alike in orders.chunk_by_mut(|one, other| one >> 16 == other >> 16) {
            if alike.len() > 1 {
                alike.sort_unstable_by_key(name);
            }
        }
        self.builder.begin_object(orders.iter().map(name))?;
        for (key, member) in orders.iter().filter_map(entry) {
            self.member(|| key, member, floats)?;
        }
        Ok(())
    }

    #[inline(always)]
    fn member(
        &mut self,
        key: impl FnOnce() -> Seen<'a>,
        member: Seen<'a>,
        floats: Option<Seen<'a>>,
    ) -> Packing {
        if let Some(floats) = floats
            && let View::Number(number) = member.view()
            && marks::came_as_float(&mut self.viewer, floats, key(), number)
        {
            return Ok(self.builder.node(Node::Float(number))?);
        }
        self.value(member)
    }
}

#[inline(always)]
fn bytes(value: Seen<'_>) -> Option<&[u8]> {
    if let View::String(bytes) = value.view() { Some(bytes) } else { None }
}

#[inline]
fn text(bytes: &[u8]) -> Result<&[u8], GivenUp> {
    if bytes.is_ascii() || str::from_utf8(bytes).is_ok() { Ok(bytes) } else { Err(GivenUp) }
}

/// A number that orders most names without a look at their bytes. Its lower half is zero.
#[inline]
fn leading_bytes(name: &[u8]) -> u64 {
    let byte = |place| name.get(place).copied().unwrap_or(0);
    let leading = name.first_chunk().copied().unwrap_or_else(|| [byte(0), byte(1), byte(2), 0]);
    u64::from(u32::from_be_bytes(leading)) << 32
}
