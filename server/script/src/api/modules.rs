//! Makes instances of modules: of the one that a run calls, and of those that it `require`s.

use tinedb_proto::{Error, ErrorCode};

use super::{arguments, errors};
use crate::Module;
use crate::luau::{Index, Kind, Slot};
use crate::module::Procedure;
use crate::run::{Outcome, Raise, Run, Stack, fault};

/// Runs the top-level code of the run's own module, and gives the index of its table.
pub(crate) fn instantiate(stack: &mut Stack, run: &Run, module: &Module) -> Result<Index, Raise> {
    if module.uses_require() {
        stack.push_table(0, 0);
        stack.set_slot(Slot::Instances);
        let position = run.instances.borrow_mut().begin(module);
        push_top_level(stack, run, module)?;
        let outcome = run_top_level(stack, run);
        return keep(stack, run, position, outcome);
    }
    push_top_level(stack, run, module)?;
    run_top_level(stack, run)
}

pub(super) fn require(stack: &mut Stack, run: &Run) -> Outcome {
    let module = run.find_module(arguments::text(stack, 1, "the argument of require")?)?;
    if let Some(position) = run.instances.borrow().find(&module)? {
        stack.push_slot(Slot::Instances);
        stack.push_item(-1, 2 * position + 1);
        return Ok(1);
    }
    push_top_level(stack, run, &module)?;
    // Globals of its own keep it from seeing, or changing, those of the module that requires it.
    stack.push_function_clone(-1);
    let environment = stack.push_table(0, 0);
    stack.push_slot(Slot::Environment);
    assert!(stack.push_metatable(-1), "the library stands behind the environment");
    stack.set_metatable(environment);
    stack.pop(1);
    stack.trust_as_environment(environment);
    stack.set_environment(-2);

    let position = run.instances.borrow_mut().begin(&module);
    let outcome = run.as_top_level(|| run_top_level(stack, run));
    keep(stack, run, position, outcome).map(|_| 1)
}

/// Ends the making of an instance. [`Slot::Instances`] gets its table, and after that a copy, so
/// that `txn.fork` refuses a function that the run itself puts in the table.
fn keep(
    stack: &mut Stack,
    run: &Run,
    position: usize,
    outcome: Result<Index, Raise>,
) -> Result<Index, Raise> {
    run.instances.borrow_mut().end(position, outcome.is_ok());
    let table = outcome?;
    stack.push_slot(Slot::Instances);
    stack.push_copy(table);
    stack.set_item(table + 1, 2 * position + 1);
    stack.push_clone(table);
    stack.set_item(table + 1, 2 * position + 2);
    stack.truncate(table);
    Ok(table)
}

/// The function at `function`, if the run's own module or one that it has required exports it.
pub(super) fn procedure_at(stack: &mut Stack, run: &Run, function: Index) -> Option<Procedure> {
    stack.push_slot(Slot::Exports);
    exported(stack, &run.module(), function).or_else(|| {
        run.instances.borrow().made().find_map(|(position, module)| {
            stack.push_slot(Slot::Instances);
            stack.push_item(-1, 2 * position + 2);
            stack.replace(-2);
            exported(stack, module, function)
        })
    })
}

/// Pops the table of `module`, and looks in it for the function at `function`.
fn exported(stack: &mut Stack, module: &Module, function: Index) -> Option<Procedure> {
    let (address, exports) = (stack.address(function), stack.top());
    let (mut found, mut cursor) = (None, 0);
    while found.is_none() && stack.push_next_entry(exports, &mut cursor) {
        if stack.address(-1) == address {
            found = stack.bytes(-2).and_then(|name| module.procedure(str::from_utf8(name).ok()?));
        }
        stack.pop(2);
    }
    stack.truncate(exports - 1);
    found
}

/// The sorted names of the functions in a module's table.
pub(crate) fn function_names(stack: &mut Stack, exports: Index) -> Vec<String> {
    let (mut functions, mut cursor) = (Vec::new(), 0);
    while stack.push_next_entry(exports, &mut cursor) {
        let name = stack.bytes(-2).and_then(|name| str::from_utf8(name).ok());
        functions.extend(name.filter(|_| stack.kind(-1) == Kind::Function).map(str::to_owned));
        stack.pop(2);
    }
    functions.sort_unstable();
    functions
}

/// Pushes the function that is the module's top-level code, which each VM loads only once.
fn push_top_level(stack: &mut Stack, run: &Run, module: &Module) -> Result<(), Raise> {
    stack.push_slot(Slot::Modules);
    let (table, mut loaded) = (stack.top(), run.loaded.borrow_mut());
    if let Some(position) = loaded.get(&module.id()) {
        stack.push_item(table, *position);
        return Ok(());
    }
    if !stack.load(module.name(), module.bytecode()) {
        return Err(fault(String::from_utf8_lossy(stack.bytes(-1).unwrap_or_default())));
    }
    // Luau caches closures, with all that they capture, while the globals are those it loaded
    // with. Changing them afterwards keeps one run's closures from the next.
    stack.push_slot(Slot::Environment);
    stack.set_environment(-2);
    let position = loaded.len() + 1;
    stack.push_copy(-1);
    stack.set_item(table, position);
    loaded.insert(module.id(), position);
    Ok(())
}

/// Replaces the function on top by the error handler and the table that the function returns, and
/// gives the table's index.
fn run_top_level(stack: &mut Stack, run: &Run) -> Result<Index, Raise> {
    let handler = stack.top();
    stack.insert_handler(handler);
    errors::call_protected(stack, run, handler)?;
    stack.truncate(handler + 1);
    if stack.kind(-1) != Kind::Table {
        let message = format!(
            "a module must return a table of functions, not {}; end it with `return {{ main = main }}` or the like",
            stack.type_name(-1)
        );
        return Err(Error::new(ErrorCode::BadRequest, message).into());
    }
    Ok(handler + 1)
}
