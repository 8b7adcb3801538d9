//! Fills a table's array part with no call into Luau, which is safe even below a frame of the engine.

use mlua::ffi;

use super::layout::{Payload, Table, Tagged};
use super::{Host, Index, Stack};

/// The array part of a table, by positions from 1. No method allocates or throws.
pub(crate) struct Items<'a> {
    places: &'a mut [Tagged],
    table: Tagged,
}

impl<H: Host> Stack<H> {
    /// The first `count` items of `table`, if it has room for so many and is not frozen.
    #[inline]
    pub(crate) fn items(&mut self, table: Index, count: usize) -> Option<Items<'_>> {
        let table = self.value(table);
        // SAFETY: the table is on the stack, and nothing runs or collects while that is borrowed.
        // `Items` stores no object but the table itself, so the collector needs no barrier.
        let places = unsafe { Table::writable_items(table.table()?.as_mut()) };
        Some(Items { places: places.get_mut(..count)?, table })
    }
}

impl Items<'_> {
    #[inline(always)]
    pub(crate) fn set_nil(&mut self, position: usize) {
        self.places[position - 1].assign(&Tagged::NIL);
    }

    #[inline(always)]
    pub(crate) fn set_boolean(&mut self, position: usize, value: bool) {
        let value = Tagged::new(ffi::LUA_TBOOLEAN, Payload { boolean: value.into() });
        self.places[position - 1].assign(&value);
    }

    #[inline(always)]
    pub(crate) fn set_number(&mut self, position: usize, number: f64) {
        self.places[position - 1].assign(&Tagged::new(ffi::LUA_TNUMBER, Payload { number }));
    }

    /// Makes the table an item of its own.
    #[inline(always)]
    pub(crate) fn set_itself(&mut self, position: usize) {
        self.places[position - 1].assign(&Tagged::new(ffi::LUA_TTABLE, self.table.payload));
    }
}
