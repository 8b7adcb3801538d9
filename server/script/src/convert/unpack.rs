//! From a stored value straight to Luau, with the same result as by way of JSON.

use tinedb_packed::{Fields, Members, Node, Packed, View};

use super::push::{Member, push_array, push_integer, push_object, push_text};
use super::{BigInteger, exact_integer, marks, push_value};
use crate::luau::Slot;
use crate::run::{Raise, Run, Stack};

/// The members of an object with up to so many wait on the stack for a table from a template.
const MOST_GATHERED: usize = Choice::BITS as usize;

/// A bit for each of an object's members, or for each of some [`Fields`].
type Choice = u64;

/// Pushes `value`. With `fields`, an object has only those members.
#[inline]
pub(crate) fn push_packed(
    stack: &mut Stack,
    run: &Run,
    value: &Packed,
    fields: Option<&Fields>,
) -> Result<(), Raise> {
    match (value.view(), fields) {
        (View::Node(Node::Int(integer)), _) => {
            push_integer(stack, integer);
            Ok(())
        }
        (View::Node(Node::Object(members)), Some(fields)) => {
            push_fields(stack, run, members, fields)
        }
        (View::Node(Node::Null), _) => push_value(stack, run, &value.to_value()),
        (View::Node(node), _) => node.push(stack, run).map(drop),
        (View::Large(_), Some(fields)) => push_value(stack, run, &value.project(fields)),
        (View::Large(value), None) => push_value(stack, run, value),
    }
}

impl Member for Node<'_> {
    #[inline(always)]
    fn push(&self, stack: &mut Stack, run: &Run) -> Result<bool, Raise> {
        match *self {
            Node::Null => stack.push_slot(Slot::Null),
            Node::Bool(flag) => stack.push_boolean(flag),
            Node::Int(integer) => push_integer(stack, integer),
            Node::UInt(integer) => BigInteger::Unsigned(integer).push(stack),
            Node::Float(number) => {
                stack.push_number(number);
                return Ok(exact_integer(number).is_some());
            }
            Node::String(text) => push_text(stack, run, text),
            Node::Array(_) | Node::Object(_) => push_table(stack, run, self)?,
        }
        Ok(false)
    }
}

fn push_table(stack: &mut Stack, run: &Run, node: &Node) -> Result<(), Raise> {
    run.tick()?;
    match *node {
        Node::Array(items) => push_array(stack, run, items),
        Node::Object(members) if (1..=MOST_GATHERED).contains(&members.len()) => {
            let mut floats: Choice = 0;
            for (place, member) in members.values().enumerate() {
                floats |= Choice::from(member.push(stack, run)?) << place;
            }
            run.templates.borrow_mut().gather(stack, members.name_list(), members.names());
            mark_floats(stack, run, members.names(), floats);
            Ok(())
        }
        Node::Object(members) => push_object(stack, run, members.len(), members),
        _ => unreachable!("the caller pushes the others"),
    }
}

fn push_fields(
    stack: &mut Stack,
    run: &Run,
    members: Members,
    fields: &Fields,
) -> Result<(), Raise> {
    let names = fields.names();
    let (name, room) = (|place: usize| names[place].as_bytes(), names.len().min(members.len()));
    if !(1..=MOST_GATHERED).contains(&names.len()) {
        return push_object(stack, run, room, fields.among(members).map(|(at, it)| (name(at), it)));
    }
    let (mut found, mut floats): (Choice, Choice) = (0, 0);
    for (place, member) in fields.among(members) {
        found |= 1 << place;
        floats |= Choice::from(member.push(stack, run)?) << place;
    }
    let (all, count) = ((0..names.len()).map(name), found.count_ones() as usize);
    if count == names.len() {
        run.templates.borrow_mut().gather(stack, fields.name_list(), all.clone());
    } else {
        stack.gather(room, places(found).map(name));
    }
    mark_floats(stack, run, all, floats);
    Ok(())
}

/// The places of the bits that are set, from the lowest.
fn places(mut choice: Choice) -> impl ExactSizeIterator<Item = usize> {
    (0..choice.count_ones()).map(move |_| {
        let place = choice.trailing_zeros() as usize;
        choice &= choice - 1;
        place
    })
}

/// Notes which members of the table on top came as floats.
#[inline]
fn mark_floats<'n>(
    stack: &mut Stack,
    run: &Run,
    names: impl Iterator<Item = &'n [u8]>,
    floats: Choice,
) {
    if floats == 0 {
        return;
    }
    let table = stack.top();
    for (_, name) in names.enumerate().filter(|(place, _)| floats >> place & 1 == 1) {
        stack.push_bytes(name);
        stack.push_copy(-1);
        stack.get(table);
        marks::set_float(stack, run, table);
    }
}
