//! A scan's values, as the table that a loop goes through.
//!
//! A loop that only names members of its values, as in `document.price`, needs no table for each
//! document. The batch has itself in that document's place, and a column for each of the members:
//!
//! ```text
//! | 1 … 256: the values | 257: room for the end | 258 … 513: a member of each | 514 | 515 … 770: the next |
//! ```

use tinedb_packed::{Fields, Members, Node, Packed, Picker, View};

use super::push::Member;
use super::{LARGEST_EXACT_INTEGER, push_packed};
use crate::luau::{Index, Items};
use crate::run::{Raise, Run, Stack};

pub(crate) const LARGEST_BATCH: usize = 256;
/// How far apart the columns are.
pub(crate) const COLUMN_ITEMS: usize = LARGEST_BATCH + 1;
pub(crate) const MOST_COLUMNS: usize = 16;

/// Puts a scan's values into batches.
pub(crate) struct Filler {
    columns: Option<Columns>,
    /// The values that Luau must allocate for, each with its position.
    waiting: Vec<(usize, Packed)>,
}

struct Columns {
    count: usize,
    /// Finds the members that the loop names and that the scan shows.
    picker: Picker,
    /// For each of those, its column's distance from the values.
    offsets: Vec<usize>,
}

impl Filler {
    /// For a scan with these `fields`, and a loop that reaches only the `named` members.
    pub(crate) fn new(named: Option<&[&str]>, fields: Option<&Fields>) -> Self {
        let columns = named.map(|named| {
            let is_shown = |name: &&str| fields.is_none_or(|fields| fields.has(name));
            let shown: Fields = named.iter().copied().filter(is_shown).collect();
            let column = |name: &str| named.iter().position(|other| *other == name);
            let columns = shown.names().iter().filter_map(|name| column(name));
            let offsets = columns.map(|column| (column + 1) * COLUMN_ITEMS).collect();
            Columns { count: named.len(), picker: Picker::new(shown), offsets }
        });
        Self { columns, waiting: Vec::new() }
    }

    /// How many items the table of a batch has.
    pub(crate) fn items(&self) -> usize {
        COLUMN_ITEMS * (1 + self.columns.as_ref().map_or(0, |columns| columns.count))
    }

    /// Puts a small `value` at `position`, or else keeps it for [`Filler::finish`] and says how large
    /// it is. This never touches the rest of Luau, so it may run while the engine lends the value.
    #[inline(always)]
    pub(crate) fn put(&mut self, items: &mut Items, position: usize, value: &Packed) -> usize {
        let is_done = match (value.view(), &mut self.columns) {
            (View::Node(Node::Object(members)), Some(columns)) => {
                columns.put(items, position, members)
            }
            (View::Node(node), _) => put_scalar(items, position, node),
            (View::Large(_), _) => false,
        };
        if is_done {
            return 0;
        }
        self.waiting.push((position, value.clone()));
        value.allocation().map_or(0, |(_, bytes)| bytes)
    }

    /// Converts what [`Filler::put`] has kept.
    pub(crate) fn finish(
        &mut self,
        stack: &mut Stack,
        run: &Run,
        batch: Index,
        fields: Option<&Fields>,
    ) -> Result<(), Raise> {
        for (position, value) in self.waiting.drain(..) {
            if let (View::Node(Node::Object(members)), Some(columns)) =
                (value.view(), &mut self.columns)
            {
                for (place, member) in columns.picker.pick(members) {
                    // A number that is taken out of its table is just a number.
                    member.push(stack, run)?;
                    stack.set_item(batch, position + columns.offsets[place]);
                }
            } else {
                push_packed(stack, run, &value, fields)?;
                stack.set_item(batch, position);
            }
        }
        Ok(())
    }
}

impl Columns {
    /// Says whether that was all.
    #[inline(always)]
    fn put(&mut self, items: &mut Items, position: usize, members: Members) -> bool {
        items.set_itself(position);
        let mut picked = self.picker.pick(members);
        if picked.len() < self.count {
            (1..=self.count).for_each(|column| items.set_nil(position + column * COLUMN_ITEMS));
        }
        picked.all(|(place, member)| put_scalar(items, position + self.offsets[place], member))
    }
}

/// Says whether `node` is one that Luau holds without allocating.
#[inline(always)]
fn put_scalar(items: &mut Items, position: usize, node: Node) -> bool {
    match node {
        Node::Int(integer) if integer.unsigned_abs() <= LARGEST_EXACT_INTEGER as u64 => {
            items.set_number(position, integer as f64);
        }
        Node::Float(number) => items.set_number(position, number),
        Node::Bool(flag) => items.set_boolean(position, flag),
        _ => return false,
    }
    true
}
