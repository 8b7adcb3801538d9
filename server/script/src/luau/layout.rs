//! Luau's own structures, as `lobject.h` and `lstate.h` declare them.
//!
//! A call into Luau costs more than the load or store that most of its functions make, and a
//! document takes dozens of them. So this module's neighbours read values, and write those that need
//! no allocation, in place. All that allocates or reshapes a table is left to Luau. [`check`] compares
//! the two views in each new state.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::slice;

use mlua::ffi::{self, lua_State};

use super::{Host, Stack};

const _: () = assert!(cfg!(target_endian = "little"), "`Node` assumes the order of bit fields");

/// In [`Table::marked`]: the collector has been through it, so it must be told of new references.
const BLACK: u8 = 4;

pub(super) const FLAGGED: u8 = 1;
pub(super) const FIRST_TEMPLATE: u8 = 2;

/// `lua_State`.
#[repr(C)]
pub(super) struct Thread {
    header: [u8; 7],
    /// The first free place.
    pub(super) top: *mut Tagged,
    pub(super) base: *mut Tagged,
    pub(super) global: *mut Global,
    pub(super) call: *mut Call,
    bounds: [*mut c_void; 4],
    counts: [c_int; 4],
    references: [*mut c_void; 5],
    /// The thread's data, which is the table of the [`Slot`](super::Slot)s.
    pub(super) slots: *mut Table,
}

/// The start of `CallInfo`.
#[repr(C)]
pub(super) struct Call {
    base_and_function: [*mut Tagged; 2],
    /// The places below this one are allocated.
    pub(super) limit: *mut Tagged,
}

/// The start of `global_State`.
#[repr(C)]
pub(super) struct Global {
    strings: *mut c_void,
    string_counts: [c_int; 2],
    allocate: *mut c_void,
    pub(super) host: *mut c_void,
}

/// `Value`. A tag says which field is there.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) union Payload {
    pub(super) number: f64,
    pub(super) boolean: c_int,
    pub(super) object: *mut c_void,
}

/// `TValue`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct Tagged {
    pub(super) payload: Payload,
    /// Only vectors and light userdata use it.
    extra: MaybeUninit<c_int>,
    pub(super) tag: c_int,
}

/// `LuaNode`. A node whose value is nil is unused, and its key may have been freed.
#[repr(C)]
pub(super) struct Node {
    pub(super) value: Tagged,
    key: Payload,
    key_extra: MaybeUninit<c_int>,
    /// Four bits of the key's tag, and above them the distance to the next node of the chain.
    link: c_int,
}

/// The start of `LuaTable`.
#[repr(C)]
pub(super) struct Table {
    tag: u8,
    marked: u8,
    category: u8,
    /// A bit for each metamethod that it is known to lack.
    absent_metamethods: u8,
    frozen: u8,
    /// `safeenv`, which Luau reads only in the table that holds a function's globals. In the others
    /// it is zero, [`FLAGGED`], or from [`FIRST_TEMPLATE`] on the number of the table's template.
    pub(super) label: u8,
    node_bits: u8,
    node_mask: u8,
    item_count: c_int,
    last_free: c_int,
    metatable: *mut Table,
    items: *mut Tagged,
    nodes: *mut Node,
}

/// `TString`.
#[repr(C)]
pub(super) struct Text {
    header: [u8; 3],
    atom: i16,
    next: *mut Text,
    hash: c_uint,
    length: c_uint,
    bytes: [u8; 0],
}

impl Tagged {
    pub(super) const NIL: Self = Self::new(ffi::LUA_TNIL, Payload { number: 0.0 });

    #[inline(always)]
    pub(super) const fn new(tag: c_int, payload: Payload) -> Self {
        Self { payload, extra: MaybeUninit::uninit(), tag }
    }

    #[inline(always)]
    pub(super) fn is_nil(&self) -> bool {
        self.tag == ffi::LUA_TNIL
    }

    /// Copies field by field. One wide load of what was just stored in parts stalls the processor.
    #[inline(always)]
    pub(super) fn assign(&mut self, source: &Self) {
        (self.payload, self.tag) = (source.payload, source.tag);
        if matches!(source.tag, ffi::LUA_TLIGHTUSERDATA | ffi::LUA_TVECTOR) {
            std::hint::cold_path();
            self.extra = source.extra;
        }
    }

    #[inline(always)]
    pub(super) fn number(&self) -> Option<f64> {
        // SAFETY: the tag names the field.
        if self.tag == ffi::LUA_TNUMBER { Some(unsafe { self.payload.number }) } else { None }
    }

    #[inline(always)]
    pub(super) fn is_truthy(&self) -> bool {
        // SAFETY: the tag names the field.
        !self.is_nil() && (self.tag != ffi::LUA_TBOOLEAN || unsafe { self.payload.boolean } != 0)
    }

    #[inline(always)]
    pub(super) fn text(&self) -> Option<NonNull<Text>> {
        self.object(ffi::LUA_TSTRING)
    }

    #[inline(always)]
    pub(super) fn table(&self) -> Option<NonNull<Table>> {
        self.object(ffi::LUA_TTABLE)
    }

    #[inline(always)]
    fn object<T>(&self, tag: c_int) -> Option<NonNull<T>> {
        // SAFETY: the callers' tags name this field, and no object is at null.
        (self.tag == tag).then(|| unsafe { NonNull::new_unchecked(self.payload.object.cast()) })
    }
}

impl Node {
    #[inline(always)]
    pub(super) fn key(&self) -> Tagged {
        Tagged { payload: self.key, extra: self.key_extra, tag: self.link & 15 }
    }
}

impl Text {
    /// # Safety
    /// The string is not collected during `'a`.
    #[inline(always)]
    pub(super) unsafe fn bytes<'a>(text: NonNull<Self>) -> &'a [u8] {
        let text = text.as_ptr();
        // SAFETY: the bytes follow the header, and never change.
        unsafe { slice::from_raw_parts((&raw const (*text).bytes).cast(), (*text).length as usize) }
    }
}

/// A reference to a `Table` is to a live one, and ends before Luau next runs or collects.
impl Table {
    /// The array part.
    #[inline(always)]
    pub(super) fn items(&self) -> &[Tagged] {
        match self.item_count {
            0 => &[],
            // SAFETY: the table owns so many.
            count => unsafe { slice::from_raw_parts(self.items, count as usize) },
        }
    }

    /// The array part, or none of it if the table is frozen.
    ///
    /// # Safety
    /// No object is stored there that the collector may not have marked.
    #[inline(always)]
    pub(super) unsafe fn writable_items(&mut self) -> &mut [Tagged] {
        match (self.item_count, self.frozen) {
            // SAFETY: the table owns so many.
            (count @ 1.., 0) => unsafe { slice::from_raw_parts_mut(self.items, count as usize) },
            _ => &mut [],
        }
    }

    /// The hash part. A table that has none shares one unused node with all such tables.
    #[inline(always)]
    pub(super) fn nodes(&self) -> &[Node] {
        // SAFETY: there are so many.
        unsafe { slice::from_raw_parts(self.nodes, 1 << self.node_bits) }
    }

    /// The place among [`Table::nodes`] that has the key `name`, as `luaH_getstr` finds it.
    ///
    /// # Safety
    /// `name` is a live string.
    #[inline(always)]
    pub(super) unsafe fn find(&self, name: NonNull<Text>) -> Option<usize> {
        let nodes = self.nodes();
        // SAFETY: the caller's promise.
        let mut place = unsafe { (*name.as_ptr()).hash } as usize & (nodes.len() - 1);
        while nodes[place].key().text() != Some(name) {
            match nodes[place].link >> 4 {
                0 => return None,
                distance => place = place.wrapping_add_signed(distance as isize),
            }
        }
        Some(place)
    }

    /// Stores `value` in the array part, unless that takes Luau's help. Says whether it did.
    #[inline(always)]
    pub(super) fn set_item(&mut self, place: usize, value: &Tagged) -> bool {
        let is_plain = place < self.item_count as usize && self.takes_plainly(value);
        if is_plain {
            // SAFETY: the table owns that place.
            unsafe { (*self.items.add(place)).assign(value) };
        }
        is_plain
    }

    /// The same for the node at `place`, if its key is a string.
    #[inline(always)]
    pub(super) fn set_node(&mut self, place: usize, value: &Tagged) -> bool {
        let is_plain = self.nodes()[place].key().text().is_some() && self.takes_plainly(value);
        if is_plain {
            self.absent_metamethods = 0;
            // SAFETY: the shared node has no key, so the table owns this one.
            unsafe { (*self.nodes.add(place)).value.assign(value) };
        }
        is_plain
    }

    /// Whether storing `value` needs neither an error nor the collector's barrier.
    #[inline(always)]
    fn takes_plainly(&self, value: &Tagged) -> bool {
        self.frozen == 0 && (self.marked & BLACK == 0 || value.tag < ffi::LUA_TSTRING)
    }
}

/// The running thread, whose global state and current call are valid as long as it is.
#[inline(always)]
pub(super) fn thread(raw: *mut lua_State) -> *mut Thread {
    raw.cast()
}

/// Panics if Luau was built with other layouts, as with mlua's feature `luau-vector4`.
pub(super) fn check<H: Host>(stack: &mut Stack<H>) {
    const DIFFERS: &str = "this build of Luau lays out its values in an unknown way";
    let raw = stack.raw;
    // SAFETY: see `Stack`. Each structure is read only once the pointers to it have proved right.
    unsafe {
        ffi::lua_settop(raw, 0);
        ffi::lua_pushnumber(raw, 1.5);
        ffi::lua_pushstring_(raw, c"name".as_ptr());
        ffi::lua_createtable(raw, 1, 2);
        let Thread { top, base, global, slots, .. } = *thread(raw);
        assert_eq!(top.addr().wrapping_sub(base.addr()), 3 * size_of::<Tagged>(), "{DIFFERS}");
        assert_eq!(slots.cast(), ffi::lua_getthreaddata(raw), "{DIFFERS}");
        let mut host = ptr::null_mut();
        ffi::lua_getallocf(raw, &mut host);
        assert_eq!((*global).host, host, "{DIFFERS}");
        assert_eq!((stack.number(1), stack.bytes(2)), (Some(1.5), Some(&b"name"[..])), "{DIFFERS}");

        ffi::lua_pushvalue(raw, 1);
        ffi::lua_rawsetfield(raw, 3, c"name".as_ptr());
        ffi::lua_pushvalue(raw, 1);
        ffi::lua_rawseti_(raw, 3, 1);
        ffi::lua_setsafeenv(raw, 3, 1);
        let table = stack.value(3).table().expect(DIFFERS).as_ref();
        assert_eq!((table.item_count, table.node_bits, table.label), (1, 1, 1), "{DIFFERS}");
        let place = table.find(stack.value(2).text().expect(DIFFERS)).expect(DIFFERS);
        let values = [table.items()[0], table.nodes()[place].value];
        assert_eq!(values.map(|value| value.number()), [Some(1.5); 2], "{DIFFERS}");
    }
    stack.truncate(0);
}
