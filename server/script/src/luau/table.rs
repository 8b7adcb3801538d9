//! Tables, metatables and the registry. Nothing here runs a metamethod.

use std::ffi::{CStr, c_int};

use mlua::ffi;

use super::layout::{FLAGGED, thread};
use super::{Host, Index, Kind, Stack};

/// A value that Rust keeps in the registry, out of a procedure's reach.
#[derive(Clone, Copy)]
pub(crate) enum Slot {
    /// The globals that a run assigns, in front of the frozen library.
    Environment = 1,
    /// The top-level function of each loaded module, by number.
    Modules,
    /// By the same number, what is kept of a module between runs; see `api::stateless`.
    Stateless,
    /// The running module's table, as its top-level code returned it.
    Exports,
    /// The tables of the modules of a run that uses `require`.
    Instances,
    ErrorHandler,
    ErrorMetatable,
    NullMetatable,
    BigIntegerMetatable,
    FutureMetatable,
    ScanMetatable,
    /// The values of a scan that a loop is going through.
    Batch,
    Null,
    /// The tables that [`Templates`](super::Templates) copies.
    Templates,
    /// Weak: for a table, those of its members that came as floats with no fraction.
    Floats,
    /// Weak: big integers by their digits, so that equal ones are the same object.
    BigIntegers,
    /// Weak: for an error, the calls that led to it.
    Tracebacks,
    /// The function through which [`State::enter`](super::State::enter) calls.
    Entry,
}

impl Slot {
    const COUNT: usize = Self::Entry as usize;
}

impl<H: Host> Stack<H> {
    /// Makes the table of the slots. The registry keeps it alive, and the thread points to it.
    pub(super) fn install_slots(&mut self) {
        // SAFETY: see `Stack`. This comes before `layout::check`, so Luau does it all.
        unsafe {
            ffi::lua_createtable(self.raw, Slot::COUNT as c_int, 0);
            ffi::lua_setthreaddata(self.raw, ffi::lua_topointer(self.raw, -1).cast_mut());
            ffi::lua_rawseti_(self.raw, ffi::LUA_REGISTRYINDEX, 1);
        }
    }

    #[inline(always)]
    pub(crate) fn push_slot(&self, slot: Slot) {
        // SAFETY: the table of the slots is alive as long as the state, and holds the value.
        unsafe {
            let value = (*(*thread(self.raw)).slots).items()[slot as usize - 1];
            self.push(&value);
        }
    }

    /// Pops a value into `slot`.
    #[inline]
    pub(crate) fn set_slot(&mut self, slot: Slot) {
        // SAFETY: see `Stack`; the table of the slots is alive as long as the state.
        unsafe {
            if !(*(*thread(self.raw)).slots).set_item(slot as usize - 1, &self.value(-1)) {
                ffi::lua_rawgeti_(self.raw, ffi::LUA_REGISTRYINDEX, 1);
                self.push_copy(-2);
                ffi::lua_rawseti_(self.raw, -2, slot as c_int);
                self.pop(1);
            }
        }
        self.pop(1);
    }

    /// Pushes the table that holds the library.
    pub(crate) fn push_globals(&self) {
        self.push_copy(ffi::LUA_GLOBALSINDEX);
    }

    /// Pushes a table with room for so many items and members, and gives its index.
    #[inline]
    pub(crate) fn push_table(&self, items: usize, members: usize) -> Index {
        let hint = |count: usize| c_int::try_from(count).unwrap_or(0);
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_createtable(self.raw, hint(items), hint(members)) };
        self.top()
    }

    /// Pushes a shallow copy of `table`.
    pub(crate) fn push_clone(&self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_clonetable(self.raw, table) }
    }

    /// `#table`. Luau keeps these items in the array part, at the cursors `0..length`.
    #[inline]
    pub(crate) fn length(&self, table: Index) -> usize {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_objlen(self.raw, table) }
    }

    /// Pushes `table[position]`.
    #[inline]
    pub(crate) fn push_item(&self, table: Index, position: usize) {
        // SAFETY: see `Stack`; the table is on the stack, and holds the item.
        unsafe {
            let items = self.value(table).table().map_or(&[][..], |table| table.as_ref().items());
            match items.get(position.wrapping_sub(1)) {
                Some(item) => self.push(item),
                None => _ = ffi::lua_rawgeti_(self.raw, table, position as c_int),
            }
        }
    }

    /// Pops a value into `table[position]`.
    #[inline]
    pub(crate) fn set_item(&mut self, table: Index, position: usize) {
        let (place, value) = (position.wrapping_sub(1), self.value(-1));
        // SAFETY: see `Stack`; the table is on the stack.
        unsafe {
            if self.value(table).table().is_some_and(|mut it| it.as_mut().set_item(place, &value)) {
                self.pop(1);
            } else {
                ffi::lua_rawseti_(self.raw, table, position as c_int);
            }
        }
    }

    /// Pushes `table.name`.
    pub(crate) fn push_field(&self, table: Index, name: &CStr) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_rawgetfield(self.raw, table, name.as_ptr()) };
    }

    /// Pops a value into `table.name`.
    pub(crate) fn set_field(&mut self, table: Index, name: &CStr) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_rawsetfield(self.raw, table, name.as_ptr()) }
    }

    /// Replaces the key on top by `table[key]`.
    #[inline]
    pub(crate) fn get(&mut self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_rawget(self.raw, table) };
    }

    /// Pops a value, and the key below it, into `table`.
    #[inline]
    pub(crate) fn set(&mut self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_rawset(self.raw, table) }
    }

    /// Pushes the first key and value at or after `cursor`, and moves it past them.
    #[inline]
    pub(crate) fn push_next_entry(&self, table: Index, cursor: &mut usize) -> bool {
        // SAFETY: see `Stack`; any cursor from zero up is allowed.
        let next = unsafe { ffi::lua_rawiter(self.raw, table, *cursor as c_int) };
        usize::try_from(next).map(|next| *cursor = next).is_ok()
    }

    pub(crate) fn clear(&mut self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_cleartable(self.raw, table) }
    }

    pub(crate) fn freeze(&self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_setreadonly(self.raw, table, 1) }
    }

    /// Promises that the library never changes as seen through `table`, so that code whose
    /// globals it holds resolves `kv.get` once and runs `math.floor` inline.
    pub(crate) fn trust_as_environment(&self, table: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_setsafeenv(self.raw, table, 1) }
    }

    /// Sets a bit of `table` that no procedure can see. A clone starts without it.
    ///
    /// It is the bit of [`Self::trust_as_environment`], which means nothing in any other table.
    #[inline]
    pub(crate) fn flag(&mut self, table: Index) {
        if let Some(mut table) = self.value(table).table() {
            // SAFETY: the table is on the stack.
            unsafe { table.as_mut().label = FLAGGED };
        }
    }

    #[inline]
    pub(crate) fn is_flagged(&self, table: Index) -> bool {
        // SAFETY: the table is on the stack.
        self.value(table).table().is_some_and(|table| unsafe { table.as_ref().label == FLAGGED })
    }

    /// Pops a table and makes it the globals of the function at `index`.
    pub(crate) fn set_environment(&mut self, index: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_setfenv(self.raw, index) };
    }

    /// Pops a table and makes it the metatable of the value at `index`.
    pub(crate) fn set_metatable(&mut self, index: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_setmetatable(self.raw, index) };
    }

    /// Pushes the metatable of the value at `index`, if it has one.
    pub(crate) fn push_metatable(&self, index: Index) -> bool {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_getmetatable(self.raw, index) != 0 }
    }

    pub(crate) fn has_metamethod(&self, index: Index, name: &CStr) -> bool {
        // SAFETY: see `Stack`; this pops only what it pushed.
        unsafe {
            let found = ffi::luaL_getmetafield_(self.raw, index, name.as_ptr()) != 0;
            ffi::lua_pop(self.raw, found.into());
            found
        }
    }

    /// Whether the value at `index` has the metatable that is kept in `slot`.
    pub(crate) fn has_metatable(&self, index: Index, slot: Slot) -> bool {
        if !matches!(self.kind(index), Kind::Table | Kind::Userdata) {
            return false;
        }
        // SAFETY: see `Stack`; this pops only what it pushed.
        unsafe {
            let actual = ffi::lua_getmetatablepointer(self.raw, index).addr();
            self.push_slot(slot);
            let expected = self.address(-1);
            ffi::lua_pop(self.raw, 1);
            actual == expected
        }
    }
}
