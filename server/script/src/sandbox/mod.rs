//! The part of Luau's standard library that procedures get.
//!
//! A function is listed here only if its result depends on nothing but its arguments, and if its
//! time is that of copying the memory that it touches or it calls the interrupt as it goes. The
//! rest are left out, or stand behind a guard that makes this true.

mod attributes;
mod base;
mod bodies;
mod format;
mod iteration;
mod lexer;
mod literals;
mod loops;
mod random;
mod scan_loops;
mod strings;
mod tables;

use std::ffi::CStr;

pub(crate) use attributes::drop_native_attributes;
pub(crate) use literals::{required_names, rounded_integers};
pub(crate) use loops::guard_loops;

use crate::luau::{Index, Kind, Slot};
use crate::run::{Function, Stack};

struct Library {
    /// Empty for the globals themselves.
    name: &'static CStr,
    /// The names, between spaces, that stay as they are.
    plain: &'static str,
    /// Each of these captures what had its name before.
    guarded: &'static [(&'static CStr, Function)],
}

const VARIADIC: Function = Function::new(base::variadic);

const BYTEWISE: Function = Function::new(strings::bytewise);

const LIBRARIES: &[Library] = &[
    Library {
        name: c"",
        plain: "bit32 buffer json kv math string table time txn utf8 error getmetatable ipairs pcall print \
                rawequal rawget rawlen rawset require select tonumber type typeof unpack xpcall",
        guarded: &[
            (c"assert", Function::new(base::assert)),
            (c"setmetatable", Function::new(base::set_metatable)),
            (c"tostring", Function::new(base::to_string)),
            (c"next", Function::new(iteration::next)),
            (c"pairs", Function::new(iteration::pairs)),
            (c"__loop", Function::new(iteration::guard_loop)),
            (c"__loop_values", Function::new(iteration::guard_loop_over_values)),
            (c"__scan_values", Function::new(iteration::guard_batched_loop)),
            (c"__scan_refill", Function::new(crate::api::refill)),
        ],
    },
    Library {
        name: c"bit32",
        plain: "arshift bnot byteswap countlz countrz extract lrotate lshift replace rrotate rshift",
        guarded: &[
            (c"band", VARIADIC),
            (c"bor", VARIADIC),
            (c"btest", VARIADIC),
            (c"bxor", VARIADIC),
        ],
    },
    Library {
        name: c"buffer",
        plain: "copy create fill fromstring len tostring readbits readf32 readf64 readi8 readi16 readi32 readstring \
                readu8 readu16 readu32 writebits writef32 writef64 writei8 writei16 writei32 writestring writeu8 \
                writeu16 writeu32",
        guarded: &[],
    },
    Library {
        name: c"math",
        plain: "abs acos asin atan atan2 ceil clamp cos cosh deg e exp floor fmod frexp huge isfinite isinf isnan \
                ldexp lerp log log10 map modf nan noise phi pi pow rad round sign sin sinh sqrt sqrt2 tan tanh tau",
        guarded: &[
            (c"max", VARIADIC),
            (c"min", VARIADIC),
            (c"random", Function::new(random::random)),
            (c"randomseed", Function::new(random::seed)),
        ],
    },
    Library {
        name: c"string",
        plain: "byte len rep sub",
        guarded: &[
            (c"char", VARIADIC),
            (c"lower", BYTEWISE),
            (c"upper", BYTEWISE),
            (c"reverse", BYTEWISE),
            (c"pack", Function::new(strings::pack)),
            (c"packsize", Function::new(strings::with_layout)),
            (c"unpack", Function::new(strings::with_layout)),
            (c"format", Function::new(format::format)),
            (c"find", Function::new(strings::find)),
            (c"split", Function::new(strings::split)),
            (c"gmatch", Function::new(strings::with_pattern)),
            (c"gsub", Function::new(strings::with_pattern)),
            (c"match", Function::new(strings::with_pattern)),
        ],
    },
    Library {
        name: c"table",
        plain: "clear create freeze getn insert isfrozen maxn pack remove unpack",
        guarded: &[
            (c"clone", Function::new(tables::clone)),
            (c"concat", Function::new(tables::concat)),
            (c"find", Function::new(tables::find)),
            (c"move", Function::new(tables::move_items)),
            (c"sort", Function::new(tables::sort)),
        ],
    },
    Library {
        name: c"utf8",
        plain: "charpattern codepoint codes",
        guarded: &[(c"char", VARIADIC), (c"len", BYTEWISE), (c"offset", BYTEWISE)],
    },
];

/// Cuts the library down, freezes it, and puts the table for a run's own globals in front of it.
pub(crate) fn install(stack: &mut Stack) {
    stack.push_globals();
    let globals = stack.top();
    // The guard of `pairs` hands out the unguarded `next`, which Luau's loops run inline.
    stack.push_field(globals, c"next");
    stack.set_field(globals, c"pairs");
    for library in LIBRARIES {
        if library.name.is_empty() {
            stack.push_globals()
        } else {
            stack.push_field(globals, library.name)
        }
        restrict(stack, stack.top(), library);
        stack.pop(1);
    }

    let mut cursor = 0;
    while stack.push_next_entry(globals, &mut cursor) {
        if stack.kind(-1) == Kind::Table {
            stack.freeze(-1);
        }
        stack.pop(2);
    }
    stack.push_bytes("");
    assert!(stack.push_metatable(-1), "strings have a metatable");
    stack.freeze(-1);
    stack.freeze(globals);
    stack.trust_as_environment(globals);

    let environment = stack.push_table(0, 0);
    let metatable = stack.push_table(0, 1);
    stack.push_globals();
    stack.set_field(metatable, c"__index");
    stack.set_metatable(environment);
    stack.trust_as_environment(environment);
    stack.set_slot(Slot::Environment);
    stack.truncate(globals - 1);
}

fn restrict(stack: &mut Stack, table: Index, library: &Library) {
    stack.push_clone(table);
    let originals = stack.top();
    stack.clear(table);
    for name in library.plain.split(' ') {
        stack.push_bytes(name);
        stack.push_copy(-1);
        stack.get(originals);
        debug_assert!(stack.kind(-1) != Kind::Nil, "Luau has no {name}");
        stack.set(table);
    }
    for &(name, guard) in library.guarded {
        stack.push_field(originals, name);
        stack.push_closure(name, guard);
        stack.set_field(table, name);
    }
    stack.pop(1);
}
