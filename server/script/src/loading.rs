//! From source to a [`Module`]: rewrite it for the sandbox, compile it, and run its top level once.

use tinedb_proto::{Error, Limit};

use crate::luau::{self, Bytecode};
use crate::run::NeedsTransaction;
use crate::vm::Vm;
use crate::{Config, Module, pool, review, sandbox, to_proto_error};

pub(crate) fn load(name: &str, source: &str, config: Config) -> Result<Module, Error> {
    if source.len() > config.limits.module_bytes {
        return Err(config.limits.exceeded(Limit::ModuleBytes));
    }
    let code = source.strip_prefix('\u{feff}').unwrap_or(source);
    let bytecode =
        compile(code).map_err(|message| Error::bad_request(format!("{name}{message}")))?;
    let findings = review::review(name, code, &bytecode);
    let module = Module::new(name, source, bytecode, findings, config);
    let functions = match pool::with_stack(|| Vm::list_functions(&module, None)) {
        Ok(functions) => Some(functions),
        Err(error) if error.downcast_ref::<NeedsTransaction>().is_some() => None,
        Err(error) => return Err(to_proto_error(&error)),
    };
    Ok(module.with_functions(functions))
}

fn compile(code: &str) -> Result<Bytecode, String> {
    let code = &sandbox::drop_native_attributes(code);
    let guarded = |batches| luau::compile(&sandbox::guard_loops(code, batches));
    // Batches take more locals than Luau may allow. The guards must not show in a syntax error.
    guarded(true)
        .or_else(|_| guarded(false))
        .map_err(|guarded_message| luau::compile(code).err().unwrap_or(guarded_message))
}
