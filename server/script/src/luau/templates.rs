//! Makes tables whose member names recur, by copying a table that has those names already.
//!
//! That spares interning each name and finding it a place. A copy is laid out exactly like a table
//! that was filled name by name, so the order of iteration does not show what a VM has met before.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::layout::{FIRST_TEMPLATE, Tagged};
use super::{Host, Index, Kind, Slot, Stack, TableView};

/// With so many, all are forgotten, and those in use are soon back.
const MOST_TEMPLATES: usize = (u8::MAX - FIRST_TEMPLATE) as usize;
const LONGEST_LIST_BYTES: usize = 1024;
/// A list gets a template if it comes again while it is among these. One that holds an id never does.
const CANDIDATES: usize = 32;

/// The templates of one state.
#[derive(Default)]
pub(crate) struct Templates {
    all: Vec<Template>,
    /// Places in `all`, by the hash of the list.
    known: HashMap<u64, usize>,
    candidates: [u64; CANDIDATES],
}

struct Template {
    list: Box<[u8]>,
    /// [`Slot::Templates`] keeps it alive.
    table: Tagged,
    /// What its copies carry, as a hint for [`Templates::recognize`].
    label: u8,
    /// The node of each name.
    places: Box<[usize]>,
}

impl Templates {
    /// Replaces the values on top by a table that has them under the `names`, in order.
    ///
    /// The values are not nil and the names are distinct. `list` stands for the names: no other names
    /// come with the same bytes.
    #[inline]
    pub(crate) fn gather<'n, H: Host>(
        &mut self,
        stack: &mut Stack<H>,
        list: &[u8],
        names: impl ExactSizeIterator<Item = &'n [u8]> + Clone,
    ) {
        let hash = self.known.hasher().hash_one(list);
        match self.known.get(&hash).map(|place| &self.all[*place]) {
            Some(template) if *template.list == *list => template.gather(stack),
            _ => self.gather_unknown(stack, hash, list, names),
        }
    }

    /// If the hash part of `table` still has just the names of a template, gives their list, and the
    /// place of each.
    #[inline]
    pub(crate) fn recognize(&self, table: TableView) -> Option<(&[u8], &[usize])> {
        let template = self.all.get(usize::from(table.0.label.checked_sub(FIRST_TEMPLATE)?))?;
        // SAFETY: the registry holds the table, and nothing changes it.
        let original = unsafe { template.table.table()?.as_ref() }.nodes();
        let nodes = table.0.nodes();
        let is_same = nodes.len() == original.len()
            && nodes.iter().zip(original).all(|(node, original)| match original.value.is_nil() {
                true => node.value.is_nil(),
                false => !node.value.is_nil() && node.key().text() == original.key().text(),
            });
        is_same.then_some((&template.list, &template.places))
    }

    #[inline(never)]
    fn gather_unknown<'n, H: Host>(
        &mut self,
        stack: &mut Stack<H>,
        hash: u64,
        list: &[u8],
        names: impl ExactSizeIterator<Item = &'n [u8]> + Clone,
    ) {
        let earlier = std::mem::replace(&mut self.candidates[hash as usize % CANDIDATES], hash);
        if earlier == hash && list.len() <= LONGEST_LIST_BYTES && !self.known.contains_key(&hash) {
            self.add(stack, hash, list, names.clone());
        }
        stack.gather(names.len(), names);
    }

    /// Any step may fail for want of memory, so the template is known only once it is kept.
    fn add<'n, H: Host>(
        &mut self,
        stack: &mut Stack<H>,
        hash: u64,
        list: &[u8],
        names: impl ExactSizeIterator<Item = &'n [u8]> + Clone,
    ) {
        let bottom = stack.top();
        stack.push_slot(Slot::Templates);
        if stack.kind(-1) == Kind::Nil || self.known.len() >= MOST_TEMPLATES {
            self.known.clear();
            self.all.clear();
            stack.push_table(0, 0);
            stack.push_copy(-1);
            stack.set_slot(Slot::Templates);
        }
        let kept = stack.top();
        names.clone().for_each(|_| stack.push_boolean(false));
        stack.gather(names.len(), names.clone());
        let table = stack.value(-1);
        let places = names.map(|name| {
            stack.push_bytes(name);
            // SAFETY: both are on the stack.
            let place = unsafe { table.table()?.as_ref().find(stack.value(-1).text()?) };
            stack.pop(1);
            place
        });
        let places = places.collect::<Option<_>>().expect("the table has each name");
        stack.set_item(kept, self.known.len() + 1);
        let label = FIRST_TEMPLATE + self.all.len() as u8;
        self.known.insert(hash, self.all.len());
        self.all.push(Template { list: list.into(), table, label, places });
        stack.truncate(bottom);
    }
}

impl Template {
    #[inline]
    fn gather<H: Host>(&self, stack: &mut Stack<H>) {
        let first = stack.top() + 1 - self.places.len() as Index;
        // SAFETY: the registry holds the table.
        unsafe { stack.push(&self.table) };
        stack.push_clone(-1);
        let copy = stack.value(-1);
        // SAFETY: the copy is on the stack, and nothing runs or collects while it is filled.
        let table = unsafe { copy.table().expect("a table was cloned").as_mut() };
        table.label = self.label;
        for (place, index) in self.places.iter().zip(first..) {
            let is_set = table.set_node(*place, &stack.value(index));
            assert!(is_set, "a new table is neither frozen nor marked");
        }
        stack.truncate(first - 1);
        // SAFETY: nothing has collected since it left the stack.
        unsafe { stack.push(&copy) };
    }
}

impl<H: Host> Stack<H> {
    /// As [`Templates::gather`], name by name, in a table with `room` for so many.
    pub(crate) fn gather<'n>(
        &mut self,
        room: usize,
        names: impl ExactSizeIterator<Item = &'n [u8]>,
    ) {
        let table = self.push_table(0, room);
        let first = table - names.len() as Index;
        for (name, index) in names.zip(first..) {
            self.push_bytes(name);
            self.push_copy(index);
            self.set(table);
        }
        self.insert(first);
        self.truncate(first);
    }
}
