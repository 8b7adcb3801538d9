//! Reads the same members of many objects, without comparing the names of each.

use crate::{Fields, Members, Node};

/// Remembers where the last object had the wanted members.
pub struct Picker {
    fields: Fields,
    /// How many members that object had, and as much of its list of names as decided the steps.
    count: usize,
    names: Vec<u8>,
    /// For each member that was found: how many to pass before it, and its place among the fields.
    steps: Vec<(usize, usize)>,
}

impl Picker {
    /// A picker of these `fields`.
    pub fn new(fields: Fields) -> Self {
        Self { fields, count: 0, names: Vec::new(), steps: Vec::new() }
    }

    /// The same as [`Fields::among`].
    #[inline(always)]
    pub fn pick<'a>(
        &mut self,
        members: Members<'a>,
    ) -> impl ExactSizeIterator<Item = (usize, Node<'a>)> {
        if members.len() != self.count || !members.name_list_starts_with(&self.names) {
            self.plan(members);
        }
        Picked { steps: self.steps.iter(), values: members.values() }
    }

    #[inline(never)]
    fn plan(&mut self, members: Members) {
        let (wanted, mut passed) = (self.fields.names(), 0);
        self.count = members.len();
        self.names.clear();
        self.steps.clear();
        for name in members.names() {
            if self.steps.len() == wanted.len() {
                break;
            }
            crate::encoding::encode_bytes(&mut self.names, name);
            match wanted.binary_search_by(|wanted| wanted.as_bytes().cmp(name)) {
                Ok(place) => self.steps.push((std::mem::take(&mut passed), place)),
                Err(place) if place == wanted.len() => break,
                Err(_) => passed += 1,
            }
        }
    }
}

struct Picked<'p, 'a> {
    steps: std::slice::Iter<'p, (usize, usize)>,
    values: crate::Items<'a>,
}

impl<'a> Iterator for Picked<'_, 'a> {
    type Item = (usize, Node<'a>);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let &(passed, place) = self.steps.next()?;
        Some((place, self.values.nth(passed)?))
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.steps.size_hint()
    }
}

impl ExactSizeIterator for Picked<'_, '_> {}
