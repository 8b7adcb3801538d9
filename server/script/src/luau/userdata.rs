//! Rust values that Luau holds.

use mlua::ffi;

use super::{Host, Index, Kind, Slot, Stack};

/// A type that Luau can hold. It is dropped by the collector, so dropping must not panic.
pub(crate) trait Userdata: 'static {
    /// Where its metatable is kept. That is what identifies the type, so no two share a slot.
    const METATABLE: Slot;
}

impl<H: Host> Stack<H> {
    pub(crate) fn push_userdata<T: Userdata>(&mut self, value: T) {
        const { assert!(align_of::<T>() <= 8) };
        // SAFETY: Luau aligns userdata to 8 bytes, and the value is written before anything else
        // can run the collector.
        unsafe { ffi::lua_newuserdata_t(self.raw, value) };
        self.push_slot(T::METATABLE);
        self.set_metatable(-2);
    }

    /// The value at `index`, if it is a `T`.
    pub(crate) fn userdata<T: Userdata>(&self, index: Index) -> Option<&T> {
        if self.kind(index) != Kind::Userdata || !self.has_metatable(index, T::METATABLE) {
            return None;
        }
        // SAFETY: only `push_userdata::<T>` sets this metatable, since a procedure can set none on
        // userdata. The value stays on the stack while `self` is borrowed.
        unsafe { ffi::lua_touserdata(self.raw, index).cast::<T>().as_ref() }
    }

    /// The `T` that the running closure captured.
    #[inline]
    pub(crate) fn captured_userdata<T: Userdata>(&self) -> &T {
        debug_assert!(self.userdata::<T>(Self::CAPTURED).is_some());
        // SAFETY: see `Stack`; what a closure captured cannot be changed from Luau.
        unsafe { &*ffi::lua_touserdata(self.raw, Self::CAPTURED).cast::<T>() }
    }
}
