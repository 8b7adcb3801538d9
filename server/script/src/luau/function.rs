//! Calls in both directions.

use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::mem;

use mlua::ffi::{self, lua_State};

use super::state::host_of;
use super::{Host, Index, Slot, Stack};

/// A Rust function that Luau can call, in a state whose host is an `H`.
pub(crate) struct Function<H>(ffi::lua_CFunction, PhantomData<fn(H) -> H>);

impl<H> Clone for Function<H> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<H> Copy for Function<H> {}

impl<H: Host> Function<H> {
    /// Wraps a function that finds its arguments on the stack, and says how many results it pushed.
    ///
    /// Each gets an entry point of its own, in which it is inlined.
    pub(crate) const fn new<F>(_: F) -> Self
    where
        F: Fn(&mut Stack<H>, &H) -> Result<Index, H::Raise> + Copy + 'static,
    {
        const { assert!(size_of::<F>() == 0, "the function must capture nothing") };

        unsafe extern "C-unwind" fn entry<H: Host, F>(raw: *mut lua_State) -> c_int
        where
            F: Fn(&mut Stack<H>, &H) -> Result<Index, H::Raise>,
        {
            // SAFETY: `F` has no size and is `Copy`, and `new` was given one. Luau passes the
            // running state, and only a `Stack<H>` takes this function.
            let (function, host) = unsafe { (mem::zeroed::<F>(), host_of::<H>(raw)) };
            let mut stack = Stack::new(raw);
            function(&mut stack, host).unwrap_or_else(|raise| {
                host.push_raised(&mut stack, raise);
                stack.throw()
            })
        }

        Self(entry::<H, F>, PhantomData)
    }
}

impl<H: Host> Stack<H> {
    /// Where the running closure finds the value that it captured.
    pub(crate) const CAPTURED: Index = ffi::lua_upvalueindex(1);

    pub(crate) fn push_function(&self, name: &'static CStr, function: Function<H>) {
        // SAFETY: see `Stack`; Luau may keep the pointer to the name.
        unsafe { ffi::lua_pushcclosurek(self.raw, function.0, name.as_ptr(), 0, None) }
    }

    /// Replaces the top value by a closure that captures it.
    pub(crate) fn push_closure(&mut self, name: &'static CStr, function: Function<H>) {
        // SAFETY: as above.
        unsafe { ffi::lua_pushcclosurek(self.raw, function.0, name.as_ptr(), 1, None) }
    }

    /// Pushes another closure of the Luau function at `index`.
    pub(crate) fn push_function_clone(&self, index: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_clonefunction(self.raw, index) }
    }

    /// Pushes what the Rust closure at `index` captured, if it is one and did.
    pub(crate) fn push_captured_by(&self, index: Index) -> bool {
        self.is_built_in(index) && self.push_capture(index, 1)
    }

    /// Pushes the value that the function at `index` captured as its `number`th, if it has so many.
    pub(crate) fn push_capture(&self, index: Index, number: Index) -> bool {
        // SAFETY: see `Stack`; this gives null for anything but a function with that upvalue.
        unsafe { !ffi::lua_getupvalue(self.raw, index, number).is_null() }
    }

    /// Whether the value is a function written in Rust or C, in which no interrupt fires.
    pub(crate) fn is_built_in(&self, index: Index) -> bool {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_iscfunction(self.raw, index) != 0 }
    }

    /// Runs the library function that this closure captured, on this very frame. That function
    /// must have captured nothing itself.
    #[inline]
    pub(crate) fn run_original(&mut self) -> Index {
        // SAFETY: see `Stack`; a C function expects just such a frame.
        unsafe {
            ffi::lua_tocfunction(self.raw, Self::CAPTURED).expect("a guard captures its original")(
                self.raw,
            )
        }
    }

    /// Replaces a function and the `arguments` above it by its first result.
    pub(crate) fn call(&mut self, arguments: Index) {
        // SAFETY: see `Stack`.
        unsafe { ffi::lua_call(self.raw, arguments, 1) }
    }

    /// Puts the error handler below the function at `index`, ready for [`Self::protected_call`].
    pub(crate) fn insert_handler(&mut self, index: Index) {
        self.push_slot(Slot::ErrorHandler);
        self.insert(index);
    }

    /// Calls the function above `handler` with all that is above it, and leaves its results there.
    /// Never throws; says whether the function returned.
    pub(crate) fn protected_call(&mut self, handler: Index) -> bool {
        // SAFETY: see `Stack`.
        unsafe {
            ffi::lua_pcall(self.raw, self.top() - handler - 1, ffi::LUA_MULTRET, handler)
                == ffi::LUA_OK
        }
    }

    /// Raises the top value as a Luau error.
    pub(crate) fn throw(&mut self) -> ! {
        // SAFETY: see `Stack`, and the module's account of unwinding.
        unsafe { ffi::lua_error(self.raw) }
    }
}
