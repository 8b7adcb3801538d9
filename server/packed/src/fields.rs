//! Reads some members of an object, and passes over the others.

use std::cmp::Ordering;

use tinedb_proto::{Text, Value};

use crate::{Members, Node, Packed, View};

/// The names of the members that a reader wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields(Box<[Text]>);

impl<N: Into<Text>> FromIterator<N> for Fields {
    fn from_iter<I: IntoIterator<Item = N>>(names: I) -> Self {
        let mut names: Vec<Text> = names.into_iter().map(Into::into).collect();
        names.sort_unstable();
        names.dedup();
        Self(names.into())
    }
}

impl Fields {
    /// The names, sorted.
    pub fn names(&self) -> &[Text] {
        &self.0
    }

    /// Those of `members` that are wanted, each with the place of its name in [`Fields::names`].
    #[inline]
    pub fn among<'a>(&self, mut members: Members<'a>) -> impl Iterator<Item = (usize, Node<'a>)> {
        let mut place = 0;
        std::iter::from_fn(move || {
            while place < self.0.len() {
                let (name, member) = members.next()?;
                // Most names differ in their first byte, and that needs no call.
                let order = |wanted: &Text| {
                    let wanted = wanted.as_bytes();
                    wanted.first().cmp(&name.first()).then_with(|| wanted.cmp(name))
                };
                let found = match order(&self.0[place]) {
                    Ordering::Greater => continue,
                    Ordering::Equal => Ok(0),
                    Ordering::Less => self.0[place..].binary_search_by(order),
                };
                place += found.map_or_else(|skipped| skipped, |skipped| skipped + 1);
                if found.is_ok() {
                    return Some((place - 1, member));
                }
            }
            None
        })
    }
}

impl Packed {
    /// An object with only those of its members that `fields` names. Any other value is whole.
    pub fn project(&self, fields: &Fields) -> Value {
        match self.view() {
            View::Node(Node::Object(members)) => Value::object(
                fields.among(members).map(|(place, member)| (&fields.0[place], member.to_value())),
            ),
            View::Large(Value::Object(members)) => Value::object(
                fields.0.iter().filter_map(|name| Some((name, members.get(name)?.clone()))),
            ),
            _ => self.to_value(),
        }
    }
}
