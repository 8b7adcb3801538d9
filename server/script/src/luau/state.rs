//! One Luau state: its life, its allocator and its interrupt.

use std::alloc::{self, Layout};
use std::ffi::{CString, c_int, c_void};
use std::ptr;
use std::rc::Rc;

use mlua::ffi::{self, lua_State};

use super::{Bytecode, Host, Slot, Stack, layout};

/// What C's `malloc` promises, and so what Luau expects.
const ALIGNMENT: usize = 16;

/// Luau's collector takes at most one step for each allocation, however large that is. With its
/// default steps of 1 KiB, a loop that makes long strings fills the memory limit with garbage.
const COLLECTOR_STEP_KIB: c_int = 1024;
const COLLECTOR_SPEED_PERCENT: c_int = 1000;

/// A Luau state and the [`Host`] that its callbacks see.
pub(crate) struct State<H> {
    raw: *mut lua_State,
    /// Luau holds pointers to it, which an `Rc`, unlike a `Box`, keeps valid when it moves.
    host: Rc<H>,
}

impl<H: Host> State<H> {
    /// A state with the unrestricted standard library.
    pub(crate) fn new() -> Self {
        super::flags::enable_fixes();
        let host = Rc::new(H::default());
        let shared = Rc::as_ptr(&host).cast_mut().cast();
        // SAFETY: `host` outlives the state, and the callbacks only share it.
        let raw = unsafe { ffi::lua_newstate(allocate::<H>, shared) };
        assert!(!raw.is_null(), "no memory for a Luau state");
        // SAFETY: the state is new and valid.
        unsafe {
            (*ffi::lua_callbacks(raw)).interrupt = Some(interrupt::<H>);
            ffi::lua_gc(raw, ffi::LUA_GCSETSTEPSIZE, COLLECTOR_STEP_KIB);
            ffi::lua_gc(raw, ffi::LUA_GCSETSTEPMUL, COLLECTOR_SPEED_PERCENT);
        }
        let state = Self { raw, host };
        // SAFETY: the state is valid, and `lua_cpcall` catches every Luau error.
        let status = unsafe { ffi::lua_cpcall(raw, prepare::<H>, ptr::null_mut()) };
        assert_eq!(status, ffi::LUA_OK, "no memory for a Luau state");
        // SAFETY: errors are caught by `enter`.
        state
            .enter(|stack| unsafe { ffi::luaL_openlibs(stack.raw) })
            .expect("no memory for Luau's library");
        state
    }

    pub(crate) fn host(&self) -> &H {
        &self.host
    }

    /// Runs `body` on an empty stack. Gives `None` if a Luau error ended it.
    pub(crate) fn enter<R>(&self, body: impl FnOnce(&mut Stack<H>) -> R) -> Option<R> {
        let (mut body, mut result) = (Some(body), None);
        let mut run = |stack: &mut Stack<H>| result = body.take().map(|body| body(stack));
        let mut run: Body<H> = &mut run;
        // SAFETY: the state is valid and idle, so it has room for two values, and `lua_pcall`
        // catches every Luau error. On failure it leaves the error on the stack.
        unsafe {
            Stack::<H>::new(self.raw).push_slot(Slot::Entry);
            ffi::lua_pushlightuserdata(self.raw, (&raw mut run).cast());
            if ffi::lua_pcall(self.raw, 1, 0, 0) != ffi::LUA_OK {
                ffi::lua_pop(self.raw, 1);
            }
        }
        result
    }
}

type Body<'a, H> = &'a mut dyn FnMut(&mut Stack<H>);

/// The first code that runs in a state.
unsafe extern "C-unwind" fn prepare<H: Host>(raw: *mut lua_State) -> c_int {
    let mut stack = Stack::<H>::new(raw);
    stack.install_slots();
    layout::check(&mut stack);
    // SAFETY: see `Stack`.
    unsafe { ffi::lua_pushcclosurek(raw, entry::<H>, ptr::null(), 0, None) };
    stack.set_slot(Slot::Entry);
    0
}

unsafe extern "C-unwind" fn entry<H: Host>(raw: *mut lua_State) -> c_int {
    // SAFETY: only `State::enter` calls this, with a pointer to a body that it does not otherwise use.
    let body = unsafe { &mut *ffi::lua_tolightuserdata(raw, 1).cast::<Body<H>>() };
    let mut stack = Stack::<H>::new(raw);
    stack.truncate(0);
    body(&mut stack);
    0
}

impl<H> Drop for State<H> {
    fn drop(&mut self) {
        // SAFETY: no frame of Luau's is left on the native stack. Closing walks only the heap, so
        // it is also right for a state that a panic left in mid-call.
        unsafe { ffi::lua_close(self.raw) }
    }
}

impl<H: Host> Stack<H> {
    /// Pushes the function that runs a module's top-level code, or else an error message.
    pub(crate) fn load(&self, name: &str, bytecode: &Bytecode) -> bool {
        let name = CString::new(format!("={}", name.replace('\0', " "))).unwrap_or_default();
        let Bytecode(bytes) = bytecode;
        // SAFETY: the bytecode comes from the compiler of this very build.
        unsafe {
            ffi::luau_load(self.raw, name.as_ptr(), bytes.as_ptr().cast(), bytes.len(), 0) == 0
        }
    }
}

/// The [`Host`] of the state that called back.
///
/// # Safety
/// `raw` belongs to a live [`State<H>`], and the reference does not outlast the callback.
#[inline]
pub(super) unsafe fn host_of<'a, H>(raw: *mut lua_State) -> &'a H {
    // SAFETY: `State::new` gave Luau the pointer, for the allocator.
    unsafe { &*(*(*layout::thread(raw)).global).host.cast() }
}

/// Luau calls this at each call, return and turn of a loop, and in each step of a pattern match.
unsafe extern "C-unwind" fn interrupt<H: Host>(raw: *mut lua_State, collector_phase: c_int) {
    // It also reports the collector's steps, where an error must not be raised.
    // SAFETY: Luau passes the running state.
    if collector_phase < 0 && !unsafe { host_of::<H>(raw) }.step() {
        let mut stack = Stack::<H>::new(raw);
        stack.push_nil();
        stack.throw();
    }
}

unsafe extern "C" fn allocate<H: Host>(
    host: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: this is the pointer that `State::new` passed.
    let host = unsafe { &*host.cast::<H>() };
    let old_bytes = if block.is_null() { 0 } else { old_bytes };
    let (Ok(old), Ok(new)) = (
        Layout::from_size_align(old_bytes, ALIGNMENT),
        Layout::from_size_align(new_bytes, ALIGNMENT),
    ) else {
        return ptr::null_mut();
    };
    if !host.resize(old_bytes, new_bytes) {
        return ptr::null_mut();
    }
    // SAFETY: Luau passes back only blocks from here, each with the size that it last asked for.
    let block: *mut c_void = unsafe {
        match (old_bytes, new_bytes) {
            (0, 0) => ptr::null_mut(),
            (0, _) => alloc::alloc(new).cast(),
            (_, 0) => {
                alloc::dealloc(block.cast(), old);
                ptr::null_mut()
            }
            _ => alloc::realloc(block.cast(), old, new_bytes).cast(),
        }
    };
    if block.is_null() && new_bytes > 0 {
        host.resize_failed(old_bytes, new_bytes);
    }
    block
}
