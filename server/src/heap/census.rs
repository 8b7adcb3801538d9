//! Finds the allocator's pages that values leave mostly empty, and copies values out of them.

use foldhash::HashMap;
use tinedb_packed::{Packed, View};
use tinedb_proto::{Text, Value};

/// mimalloc's largest block for each size of page. A larger block has pages of its own. If these
/// figures go stale, compaction moves more or fewer values than it should, and harms nothing.
const PAGE_SIZES: [(usize, usize); 3] =
    [(10 << 10, 64 << 10), (84 << 10, 512 << 10), (512 << 10, 4 << 20)];
/// A text of up to this size has no block.
const INLINE_BYTES: usize = 23;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Page {
    bytes: usize,
    number: usize,
}

/// The allocation of a packed value, or in a large value of a text, an array or an object.
#[derive(Clone, Copy)]
struct Block {
    address: usize,
    bytes: usize,
}

impl Block {
    fn of<T>(slice: &[T]) -> Option<Self> {
        let block = Self { address: slice.as_ptr().addr(), bytes: size_of_val(slice) };
        (block.bytes > INLINE_BYTES).then_some(block)
    }

    fn of_value(value: &Value) -> Option<Self> {
        match value {
            Value::String(text) => Self::of(text.as_bytes()),
            Value::Array(elements) => Self::of(elements),
            Value::Object(object) => Self::of(object.iter().as_slice()),
            _ => None,
        }
    }

    fn page(self) -> Option<Page> {
        let &(_, bytes) = PAGE_SIZES.iter().find(|(largest, _)| self.bytes <= *largest)?;
        Some(Page { bytes, number: self.address / bytes })
    }
}

fn for_each_block(value: &Packed, visit: &mut impl FnMut(Block)) {
    value.allocation().into_iter().for_each(|(address, bytes)| visit(Block { address, bytes }));
    if let View::Large(value) = value.view() {
        for_each_part(value, visit);
    }
}

fn for_each_part(value: &Value, visit: &mut impl FnMut(Block)) {
    Block::of_value(value).into_iter().for_each(&mut *visit);
    match value {
        Value::Array(elements) => elements.iter().for_each(|it| for_each_part(it, visit)),
        Value::Object(object) => object.iter().for_each(|(name, member)| {
            Block::of(name.as_bytes()).into_iter().for_each(&mut *visit);
            for_each_part(member, visit);
        }),
        _ => {}
    }
}

/// How many bytes of values each page holds.
#[derive(Default)]
pub(crate) struct Census(HashMap<Page, usize>);

impl Census {
    pub(crate) fn add(&mut self, value: &Packed) {
        for_each_block(value, &mut |block| {
            block.page().into_iter().for_each(|it| *self.0.entry(it).or_default() += block.bytes);
        });
    }

    /// How many bytes of `value` lie in pages that were less than half full.
    pub(crate) fn stranded_bytes(&self, value: &Packed) -> usize {
        let mut bytes = 0;
        for_each_block(value, &mut |block| {
            let is_sparse = |page: Page| self.0.get(&page).is_some_and(|&it| it < page.bytes / 2);
            bytes += if block.page().is_some_and(is_sparse) { block.bytes } else { 0 };
        });
        bytes
    }
}

/// An equal value in new blocks. Parts that `value` shares within itself stay shared.
pub(crate) fn relocated(value: &Packed) -> Packed {
    value.relocated(|large| relocate(large, &mut HashMap::default()))
}

fn relocate(value: &Value, copies: &mut HashMap<usize, Value>) -> Value {
    let Some(block) = Block::of_value(value) else { return value.clone() };
    if let Some(copy) = copies.get(&block.address) {
        return copy.clone();
    }
    let copy = match value {
        Value::String(text) if block.page().is_some() => text.as_str().into(),
        Value::Array(elements) => elements.iter().map(|it| relocate(it, copies)).collect(),
        Value::Object(object) => Value::object(
            object.iter().map(|(name, it)| (Text::from(name.as_str()), relocate(it, copies))),
        ),
        _ => value.clone(),
    };
    copies.insert(block.address, copy.clone());
    copy
}

#[cfg(test)]
mod tests {
    use super::*;

    fn addresses(value: &Packed) -> Vec<usize> {
        let mut addresses = Vec::new();
        for_each_block(value, &mut |block| addresses.push(block.address));
        addresses
    }

    #[test]
    fn a_relocated_value_is_equal_in_new_blocks_and_shares_what_it_shared() {
        let part =
            Value::object([("n".repeat(30), "x".repeat(40_000).into()), ("a".into(), 1.into())]);
        let value = Packed::from(Value::from(vec![part.clone(), part, "short".into()]));
        let copy = relocated(&value);
        assert_eq!(copy, value);
        let (old, new) = (addresses(&value), addresses(&copy));
        assert!(new.len() == 8 && new.iter().all(|address| !old.contains(address)));
        assert_eq!(new[2..5], new[5..]);
    }
}
