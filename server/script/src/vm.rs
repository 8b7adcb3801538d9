//! A sandboxed Luau state with the modules that it has loaded, and the course of one run on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use foldhash::HashMap;
use tinedb_proto::{Error, ErrorCode, Value};
use tinedb_stm::Txn;

use crate::api::{self, errors};
use crate::convert::{self, Purpose};
use crate::luau::{Host, Index, Kind, Slot, State};
use crate::parcel::Parcel;
use crate::run::{Call, Raise, Run, Stack, fault};
use crate::{Module, sandbox};

/// A VM past either bound is closed, which frees its garbage and modules at once.
const MOST_MODULES: usize = 256;
const MOST_IDLE_BYTES: usize = 16 << 20;

impl Host for Run {
    type Raise = Raise;

    #[inline]
    fn resize(&self, old_bytes: usize, new_bytes: usize) -> bool {
        self.meter.resize(old_bytes, new_bytes)
    }

    fn resize_failed(&self, old_bytes: usize, new_bytes: usize) {
        self.meter.resize_failed(old_bytes, new_bytes);
    }

    #[inline]
    fn step(&self) -> bool {
        self.tick().is_ok()
    }

    fn push_raised(&self, stack: &mut Stack, raise: Raise) {
        errors::push_raised(stack, self, raise);
    }
}

pub(crate) struct Vm {
    state: State<Run>,
    /// From a module's id to its position in [`Slot::Modules`].
    modules: HashMap<u64, usize>,
    /// The last run was cut short by a Luau error outside the procedure, so it did not tidy up.
    /// Or it ran out of memory, where Luau's recovery is least tried and garbage is most in the way.
    is_spoiled: bool,
}

impl Vm {
    pub(crate) fn new() -> Self {
        let state = State::new();
        let installed = state.enter(|stack| {
            convert::install(stack);
            api::install(stack);
            sandbox::install(stack);
            stack.push_table(0, 0);
            stack.set_slot(Slot::Modules);
        });
        installed.expect("no memory for the sandbox");
        Self { state, modules: HashMap::default(), is_spoiled: false }
    }

    pub(crate) fn is_worth_keeping(&self) -> bool {
        !self.is_spoiled && self.modules.len() < MOST_MODULES && self.used_bytes() < MOST_IDLE_BYTES
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.state.host().meter.used_bytes()
    }

    /// The names of the sandbox's globals, each with those of its members.
    pub(crate) fn list_library() -> BTreeMap<String, BTreeSet<String>> {
        /// Calls `describe` with each value of the table on top, if that is a table.
        fn members<T>(stack: &mut Stack, describe: fn(&mut Stack) -> T) -> BTreeMap<String, T> {
            let (table, mut cursor, mut members) = (stack.top(), 0, BTreeMap::new());
            while stack.kind(table) == Kind::Table && stack.push_next_entry(table, &mut cursor) {
                let name = String::from_utf8_lossy(stack.string_argument(-2)).into_owned();
                members.insert(name, describe(stack));
                stack.pop(2);
            }
            members
        }

        let library = Self::new().state.enter(|stack| {
            stack.push_globals();
            members(stack, |stack| members(stack, |_| ()).into_keys().collect())
        });
        library.expect("no memory for the sandbox")
    }

    /// Runs the top-level code of `module`, outside any transaction, and names its functions.
    pub(crate) fn list_functions(module: &Module) -> tinedb_stm::Result<Vec<String>> {
        let mut vm = Self::new();
        vm.state.host().deadline.set(Instant::now().checked_add(module.config().top_level_limit));
        vm.run_module(module, None, |stack, _, exports| {
            let (mut functions, mut cursor) = (Vec::new(), 0);
            while stack.push_next_entry(exports, &mut cursor) {
                let name = stack.bytes(-2).and_then(|name| str::from_utf8(name).ok());
                functions
                    .extend(name.filter(|_| stack.kind(-1) == Kind::Function).map(str::to_owned));
                stack.pop(2);
            }
            functions.sort_unstable();
            Ok(functions)
        })
    }

    pub(crate) fn call(&mut self, txn: &mut Txn<Value>, call: &Call) -> tinedb_stm::Result<Parcel> {
        self.run_module(call.module, Some(txn), |stack, run, exports| {
            // A copy, so that `txn.fork` refuses a function that the run itself puts in the table.
            stack.push_clone(exports);
            stack.set_slot(Slot::Exports);
            let handler = stack.top() + 1;
            push_function(stack, exports, call.function);
            stack.insert_handler(handler);
            for argument in call.arguments {
                convert::push_parcel(stack, run, argument)?;
            }
            run.enter_procedure(call.context);
            errors::call_protected(stack, run, handler)?;
            stack.truncate(handler + 1);
            convert::read(stack, run, handler + 1, Purpose::Result(call.caller)).map_err(|raise| {
                stack.push_slot(Slot::Exports);
                push_function(stack, stack.top(), call.function);
                raise.located(run, stack.defining_line())
            })
        })
    }

    /// Makes a fresh instance of `module`, and runs `body` with the index of its table.
    fn run_module<R>(
        &mut self,
        module: &Module,
        txn: Option<&mut Txn<Value>>,
        body: impl FnOnce(&mut Stack, &Run, Index) -> Result<R, Raise>,
    ) -> tinedb_stm::Result<R> {
        let Self { state, modules, is_spoiled } = self;
        let run = state.host();
        run.start(module);
        let enter = || {
            state.enter(|stack| {
                let exports = instantiate(stack, run, modules, module);
                let result = exports.and_then(|exports| body(stack, run, exports));
                stack.push_slot(Slot::Environment);
                stack.clear(-1);
                stack.push_nil();
                stack.set_slot(Slot::Exports);
                result
            })
        };
        let result = match txn {
            Some(txn) => run.txn.lend(txn, enter),
            None => enter(),
        };
        *is_spoiled = result.is_none() || run.meter.shortage().is_some();
        run.finish(result.unwrap_or_else(|| Err(fault("too many arguments or results"))))
    }
}

fn instantiate(
    stack: &mut Stack,
    run: &Run,
    modules: &mut HashMap<u64, usize>,
    module: &Module,
) -> Result<Index, Raise> {
    stack.push_slot(Slot::Modules);
    let loaded = stack.top();
    if let Some(position) = modules.get(&module.id()) {
        stack.push_item(loaded, *position);
    } else {
        load(stack, module)?;
        stack.push_copy(-1);
        stack.set_item(loaded, modules.len() + 1);
        modules.insert(module.id(), modules.len() + 1);
    }
    let handler = loaded + 1;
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

fn load(stack: &mut Stack, module: &Module) -> Result<(), Raise> {
    if !stack.load(module.name(), module.bytecode()) {
        return Err(fault(String::from_utf8_lossy(stack.bytes(-1).unwrap_or_default())));
    }
    // Luau caches closures, with all that they capture, while the globals are those it loaded
    // with. Changing them afterwards keeps one run's closures from the next.
    stack.push_slot(Slot::Environment);
    stack.set_environment(-2);
    Ok(())
}

fn push_function(stack: &mut Stack, exports: Index, name: &str) {
    stack.push_bytes(name);
    stack.get(exports);
}
