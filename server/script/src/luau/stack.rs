//! The stack of one call, and the plain values on it.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::slice;

use mlua::ffi::{self, lua_State};

use super::Host;
use super::layout::{Payload, Tagged, Text, thread};

/// A place on the stack: from 1 at the bottom, or from -1 at the top.
pub(crate) type Index = c_int;

/// The type of a Luau value. A missing argument is `Nil`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Nil,
    Boolean,
    Number,
    String,
    Table,
    Function,
    Userdata,
    Other,
}

impl Kind {
    /// Whether values of this type are told apart by their address.
    pub(crate) fn is_reference(self) -> bool {
        !matches!(self, Self::Nil | Self::Boolean | Self::Number | Self::String)
    }
}

/// The stack of the running Rust function.
///
/// Every unsafe block on it rests on the same three facts. The state is live and inside a
/// protected call, since only this module makes a `Stack`. Luau grows the stack on each push.
/// And callers keep the C interface's discipline: an index names a value that is there, of the
/// type that the method asks for. Debug builds compile Luau with assertions that check the last.
///
/// What is done in place checks its index and its room, and leaves any other case to Luau.
///
/// Methods that can remove a value take `&mut self`, so a borrowed string cannot be collected.
pub(crate) struct Stack<H> {
    pub(super) raw: *mut lua_State,
    host: PhantomData<fn(H) -> H>,
}

impl<H: Host> Stack<H> {
    /// `raw` must be the running state of a [`State<H>`](super::State).
    #[inline]
    pub(super) fn new(raw: *mut lua_State) -> Self {
        Self { raw, host: PhantomData }
    }

    /// The number of values, which is also the index of the top one.
    #[inline(always)]
    pub(crate) fn top(&self) -> Index {
        // SAFETY: see `Stack`; both point into the thread's stack.
        unsafe { (*thread(self.raw)).top.offset_from((*thread(self.raw)).base) as Index }
    }

    /// A copy of the value at `index`. It keeps nothing alive.
    #[inline(always)]
    pub(super) fn value(&self, index: Index) -> Tagged {
        if index <= ffi::LUA_REGISTRYINDEX {
            return self.value_off_stack(index);
        }
        let (count, mut value) = (self.top(), Tagged::NIL);
        let place = if index > 0 { index - 1 } else { count + index };
        debug_assert!(index != 0 && place >= 0, "no value is at {index}");
        if place.cast_unsigned() < count.cast_unsigned() {
            // SAFETY: see `Stack`; the place is between the base and the top.
            value.assign(unsafe { &*(*thread(self.raw)).base.add(place as usize) });
        }
        value
    }

    #[cold]
    fn value_off_stack(&self, index: Index) -> Tagged {
        // SAFETY: see `Stack`; this pops only what it pushed.
        unsafe {
            ffi::lua_pushvalue(self.raw, index);
            (*thread(self.raw)).top = (*thread(self.raw)).top.sub(1);
            *(*thread(self.raw)).top
        }
    }

    /// Never collects. The main thread needs no barrier, since the collector scans it again at the
    /// end of marking, and without coroutines there is no other.
    ///
    /// # Safety
    /// If `value` is an object, it belongs to this state and was reachable at the last step of the
    /// collector, or is newer.
    #[inline(always)]
    pub(super) unsafe fn push(&self, value: &Tagged) {
        let thread = thread(self.raw);
        // SAFETY: see `Stack`. The place at the top is below the limit, or else Luau has made it.
        unsafe {
            if (*thread).top < (*(*thread).call).limit {
                (*thread).top = (*thread).top.add(1);
            } else {
                std::hint::cold_path();
                ffi::lua_pushnil(self.raw);
            }
            (*(*thread).top.sub(1)).assign(value);
        }
    }

    /// Drops values, or adds nils, until there are `count`.
    #[inline(always)]
    pub(crate) fn truncate(&mut self, count: Index) {
        // SAFETY: see `Stack`; the new top is between the base and the old one.
        unsafe {
            if count.cast_unsigned() <= self.top().cast_unsigned() {
                (*thread(self.raw)).top = (*thread(self.raw)).base.add(count as usize);
            } else {
                ffi::lua_settop(self.raw, count);
            }
        }
    }

    #[inline(always)]
    pub(crate) fn pop(&mut self, count: Index) {
        debug_assert!(count <= self.top());
        self.truncate(self.top() - count);
    }

    /// Moves the top value to `index`, shifting the rest up.
    pub(crate) fn insert(&mut self, index: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_insert(self.raw, index) }
    }

    /// Moves the top value over the one at `index`.
    pub(crate) fn replace(&mut self, index: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_replace(self.raw, index) }
    }

    #[inline]
    pub(crate) fn kind(&self, index: Index) -> Kind {
        match self.value(index).tag {
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TUSERDATA => Kind::Userdata,
            _ => Kind::Other,
        }
    }

    /// What `typeof` says.
    pub(crate) fn type_name(&self, index: Index) -> &str {
        if self.kind(index) == Kind::Nil {
            return "nil";
        }
        // SAFETY: the name is static or stands in a frozen metatable that is never freed.
        unsafe { CStr::from_ptr(ffi::luaL_typename(self.raw, index)) }.to_str().unwrap_or("value")
    }

    #[inline]
    pub(crate) fn is_truthy(&self, index: Index) -> bool {
        self.value(index).is_truthy()
    }

    /// The number at `index`. A numeric string is not one.
    #[inline]
    pub(crate) fn number(&self, index: Index) -> Option<f64> {
        self.value(index).number()
    }

    /// The string at `index`. A number is not one.
    #[inline]
    pub(crate) fn bytes(&self, index: Index) -> Option<&[u8]> {
        // SAFETY: strings never move, and this one stays on the stack while `self` is borrowed.
        self.value(index).text().map(|text| unsafe { Text::bytes(text) })
    }

    /// The string at `index`, if it is UTF-8.
    #[inline]
    pub(crate) fn text(&self, index: Index) -> Option<&str> {
        match self.bytes(index)? {
            // SAFETY: ASCII is UTF-8, and the test for it is several times as fast on a key.
            ascii if ascii.is_ascii() => Some(unsafe { str::from_utf8_unchecked(ascii) }),
            bytes => str::from_utf8(bytes).ok(),
        }
    }

    /// An argument as Luau's library takes a string: a number is converted, the rest throws.
    #[inline]
    pub(crate) fn string_argument(&self, index: Index) -> &[u8] {
        let mut length = 0;
        // SAFETY: as in `bytes`; a converted number is replaced by its string.
        unsafe {
            let start = ffi::luaL_checklstring(self.raw, index, &mut length);
            slice::from_raw_parts(start.cast(), length)
        }
    }

    /// An argument as Luau's library takes an optional integer.
    pub(crate) fn integer_argument(&self, index: Index, default: i32) -> i32 {
        // SAFETY: see `Stack`.
        unsafe { ffi::luaL_optinteger_(self.raw, index, default) }
    }

    /// The identity of a table or function, for as long as it is reachable.
    #[inline]
    pub(crate) fn address(&self, index: Index) -> usize {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_topointer(self.raw, index) }.addr()
    }

    /// `==`, with metamethods.
    pub(crate) fn equal(&self, left: Index, right: Index) -> bool {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_equal(self.raw, left, right) != 0 }
    }

    /// `<`, with metamethods.
    pub(crate) fn less_than(&self, left: Index, right: Index) -> bool {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_lessthan(self.raw, left, right) != 0 }
    }

    #[inline]
    pub(crate) fn push_nil(&self) {
        // SAFETY: it is no object.
        unsafe { self.push(&Tagged::NIL) }
    }

    #[inline]
    pub(crate) fn push_boolean(&self, value: bool) {
        // SAFETY: it is no object.
        unsafe { self.push(&Tagged::new(ffi::LUA_TBOOLEAN, Payload { boolean: value.into() })) }
    }

    #[inline]
    pub(crate) fn push_number(&self, value: f64) {
        // SAFETY: it is no object.
        unsafe { self.push(&Tagged::new(ffi::LUA_TNUMBER, Payload { number: value })) }
    }

    #[inline]
    pub(crate) fn push_bytes(&self, value: impl AsRef<[u8]>) {
        let bytes = value.as_ref();
        // SAFETY: Luau copies the bytes.
        unsafe { ffi::lua_pushlstring_(self.raw, bytes.as_ptr().cast(), bytes.len()) }
    }

    #[inline]
    pub(crate) fn push_copy(&self, index: Index) {
        // SAFETY: it stays reachable at `index`.
        unsafe { self.push(&self.value(index)) }
    }

    /// Pushes what Luau's own `tostring` gives, which may hold an address.
    pub(crate) fn push_as_string(&self, index: Index) {
        // SAFETY: see `Stack`; the length is optional.
        unsafe { ffi::luaL_tolstring_(self.raw, index, std::ptr::null_mut()) };
    }

    /// Replaces the top `count` values by their concatenation.
    pub(crate) fn concatenate(&mut self, count: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_concat(self.raw, count) }
    }
}
