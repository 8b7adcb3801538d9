//! Reads some members of an object, and passes over the others.

use std::cmp::Ordering;

use tinedb_proto::{Text, Value};

use crate::encoding::encode_bytes;
use crate::{Members, Node, Packed, View};

/// The names of the members that a reader wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields {
    names: Box<[Text]>,
    list: Box<[u8]>,
}

impl<N: Into<Text>> FromIterator<N> for Fields {
    fn from_iter<I: IntoIterator<Item = N>>(names: I) -> Self {
        let mut names: Vec<Text> = names.into_iter().map(Into::into).collect();
        names.sort_unstable();
        names.dedup();
        let mut list = Vec::new();
        names.iter().for_each(|name| encode_bytes(&mut list, name.as_bytes()));
        Self { names: names.into(), list: list.into() }
    }
}

impl Fields {
    /// The names, sorted.
    #[inline]
    pub fn names(&self) -> &[Text] {
        &self.names
    }

    /// Whether `name` is one of them.
    pub fn has(&self, name: &str) -> bool {
        self.names.binary_search_by(|other| (**other).cmp(name)).is_ok()
    }

    /// What [`Members::name_list`] gives for an object with just these names.
    #[inline]
    pub fn name_list(&self) -> &[u8] {
        &self.list
    }

    /// Those of `members` that are wanted, each with the place of its name in [`Fields::names`].
    #[inline]
    pub fn among<'a>(&self, mut members: Members<'a>) -> impl Iterator<Item = (usize, Node<'a>)> {
        let mut place = 0;
        std::iter::from_fn(move || {
            while place < self.names.len() {
                let (name, member) = members.next()?;
                // Most names differ in their first byte, and that needs no call.
                let order = |wanted: &Text| {
                    let wanted = wanted.as_bytes();
                    wanted.first().cmp(&name.first()).then_with(|| wanted.cmp(name))
                };
                let found = match order(&self.names[place]) {
                    Ordering::Greater => continue,
                    Ordering::Equal => Ok(0),
                    Ordering::Less => self.names[place..].binary_search_by(order),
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
                fields
                    .among(members)
                    .map(|(place, member)| (&fields.names[place], member.to_value())),
            ),
            View::Large(Value::Object(members)) => Value::object(
                fields.names.iter().filter_map(|name| Some((name, members.get(name)?.clone()))),
            ),
            _ => self.to_value(),
        }
    }
}
