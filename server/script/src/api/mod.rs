//! The `kv`, `txn`, `json` and `time` libraries, `require` and `print`.

mod arguments;
mod batches;
mod detached;
pub(crate) mod errors;
mod expiry;
mod futures;
mod json;
mod kv;
mod map;
pub(crate) mod modules;
mod print;
mod scan;
pub(crate) mod stateless;
mod time;
mod traceback;
mod txn;

use std::ffi::CStr;

use batches::changing;
pub(crate) use batches::{refill, start_loop};
pub(crate) use scan::skip_keys;

use crate::luau::Slot;
use crate::run::{Function, Stack};

const KV: &[(&CStr, Function)] = &[
    (c"get", Function::new(kv::get)),
    (c"put", changing!(kv::put)),
    (c"delete", changing!(kv::delete)),
    (c"add", changing!(kv::add)),
    (c"patch", changing!(kv::patch)),
    (c"expire", changing!(expiry::expire)),
    (c"expiry", Function::new(expiry::expiry)),
    (c"count", Function::new(scan::count)),
    (c"delete_range", changing!(scan::delete_range)),
    (c"scan", Function::new(scan::scan)),
    (c"split", Function::new(scan::split)),
];

const TXN: &[(&CStr, Function)] = &[
    (c"fork", changing!(futures::fork)),
    (c"map", changing!(map::map)),
    (c"map_range", changing!(map::map_range)),
    (c"join_any", changing!(futures::join_any)),
    (c"try", changing!(txn::nested)),
    (c"abort", Function::new(txn::abort)),
    (c"now", Function::new(txn::now)),
    (c"wait", changing!(txn::wait)),
    (c"sleep", Function::new(txn::sleep)),
    (c"detach", changing!(detached::detach)),
    (c"join", changing!(detached::join)),
];

const JSON: &[(&CStr, Function)] = &[
    (c"array", Function::new(json::array)),
    (c"encode", Function::new(json::encode)),
    (c"decode", Function::new(json::decode)),
];

const TIME: &[(&CStr, Function)] =
    &[(c"format", Function::new(time::format)), (c"parse", Function::new(time::parse))];

/// Adds the libraries to the globals.
pub(crate) fn install(stack: &mut Stack) {
    errors::install(stack);
    futures::install(stack);
    scan::install(stack);

    stack.push_globals();
    let globals = stack.top();
    for (library_name, functions) in [(c"kv", KV), (c"txn", TXN), (c"json", JSON), (c"time", TIME)]
    {
        let library = stack.push_table(0, functions.len());
        for &(name, function) in functions {
            stack.push_function(name, function);
            stack.set_field(library, name);
        }
        stack.set_field(globals, library_name);
    }
    for (name, function) in
        [(c"require", Function::new(modules::require)), (c"print", Function::new(print::print))]
    {
        stack.push_function(name, function);
        stack.set_field(globals, name);
    }
    stack.push_field(globals, c"json");
    stack.push_slot(Slot::Null);
    stack.set_field(-2, c"null");
    stack.pop(2);
}
