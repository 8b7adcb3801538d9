//! Source text to bytecode.

use std::ptr;

use mlua::ffi;

/// The parser and the compiler recurse up to 1,000 levels, with large frames.
const STACK_BYTES: usize = 32 << 20;

/// What Luau's compiler produced. Luau trusts bytecode, so nothing else can be loaded.
pub(crate) struct Bytecode(pub(super) Vec<u8>);

impl Bytecode {
    pub(crate) fn size_bytes(&self) -> usize {
        self.0.len()
    }
}

/// Compiles `source`, or gives the first error as `:line: message`.
///
/// The compiler cannot be interrupted. It runs without inlining and unrolling, so that its time
/// stays in proportion to the size of the source, which is limited.
pub(crate) fn compile(source: &str) -> Result<Bytecode, String> {
    super::flags::enable_fixes();
    // A leading `--!optimize 2` would override the options, unless a statement comes before it.
    let source = format!("do end {source}");
    // The VM runs these without looking them up, which would bypass the sandbox.
    let disabled = [c"setmetatable".as_ptr(), c"vector.create".as_ptr(), ptr::null()];
    let mut options = ffi::lua_CompileOptions::default();
    options.optimizationLevel = 1;
    options.disabledBuiltins = disabled.as_ptr();
    // SAFETY: `disabled` ends in a null pointer and outlives the call.
    let output =
        stacker::grow(STACK_BYTES, || unsafe { ffi::luau_compile(source.as_bytes(), options) });
    match output.split_first() {
        Some((0, message)) => Err(String::from_utf8_lossy(message).into_owned()),
        _ => Ok(Bytecode(output)),
    }
}
