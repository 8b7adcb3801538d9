//! The calls that are under way.

use std::ffi::{CStr, c_char, c_int};
use std::{fmt, mem};

use mlua::ffi;

use super::{Host, Stack};

/// One call.
pub(crate) struct Frame<'a> {
    /// The name under which the function was defined.
    pub(crate) function: Option<&'a str>,
    module: &'a str,
    /// Not positive for a function written in Rust or C.
    line: i32,
}

/// A line of a module.
#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) module: String,
    pub(crate) line: i32,
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.module, self.line)
    }
}

impl Frame<'_> {
    /// Where it has come to, if it runs Luau code.
    pub(crate) fn place(&self) -> Option<Place> {
        (self.line > 0).then(|| Place { module: self.module.to_owned(), line: self.line })
    }
}

impl<H: Host> Stack<H> {
    /// From the innermost outwards.
    pub(crate) fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        (0..).map_while(|level| self.describe(level, |frame| frame.currentline))
    }

    /// Where the innermost Luau function has come to.
    pub(crate) fn current_place(&self) -> Option<Place> {
        self.frames().find_map(|frame| frame.place())
    }

    /// Where the function on top was defined.
    pub(crate) fn defining_place(&self) -> Option<Place> {
        self.describe(-1, |frame| frame.linedefined)?.place()
    }

    fn describe(&self, level: c_int, line: fn(&ffi::lua_Debug) -> c_int) -> Option<Frame<'_>> {
        let text = |name: *const c_char| {
            // SAFETY: the names belong to functions that stay alive while `self` is borrowed.
            (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) })?.to_str().ok()
        };
        // SAFETY: all zeroes is a valid `lua_Debug`, and Luau checks the level.
        let frame = unsafe {
            let mut frame: ffi::lua_Debug = mem::zeroed();
            (ffi::lua_getinfo(self.raw, level, c"sln".as_ptr(), &mut frame) != 0)
                .then_some(frame)?
        };
        // `Stack::load` puts an `=` before the module's name.
        let module = text(frame.source).and_then(|source| source.get(1..)).unwrap_or_default();
        Some(Frame { function: text(frame.name), module, line: line(&frame) })
    }
}
