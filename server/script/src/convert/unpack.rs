//! From a stored value straight to Luau, with the same result as by way of JSON.

use tinedb_packed::{Fields, Node, Packed, View};

use super::push::{Member, push_array, push_integer, push_object, push_text};
use super::{BigInteger, exact_integer, push_value};
use crate::luau::Slot;
use crate::run::{Raise, Run, Stack};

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
            let names = fields.names();
            let wanted = fields.among(members).map(|(place, it)| (names[place].as_bytes(), it));
            push_object(stack, run, names.len().min(members.len()), wanted)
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
        Node::Object(members) => push_object(stack, run, members.len(), members),
        _ => unreachable!("the caller pushes the others"),
    }
}
