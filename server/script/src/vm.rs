//! A sandboxed Luau state with the modules that it has loaded, and the course of one run on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use crate::api::{self, errors, modules, stateless};
use crate::convert::{self, Purpose};
use crate::luau::{Host, Index, Kind, Slot, State};
use crate::parcel::Parcel;
use crate::run::{Arguments, Call, Caller, Raise, Run, Stack, fault};
use crate::transaction::Transaction;
use crate::{Context, Module, sandbox};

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
            stack.push_table(0, 0);
            stack.set_slot(Slot::Stateless);
        });
        installed.expect("no memory for the sandbox");
        Self { state, is_spoiled: false }
    }

    pub(crate) fn is_worth_keeping(&self) -> bool {
        let modules = self.state.host().loaded.borrow().len();
        !self.is_spoiled && modules < MOST_MODULES && self.used_bytes() < MOST_IDLE_BYTES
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

    /// Runs the top-level code of `module` and names its functions. Without a transaction, that
    /// code stops at a `require`.
    pub(crate) fn list_functions(
        module: &Module,
        within: Option<(&mut dyn Transaction, &Context)>,
    ) -> tinedb_stm::Result<Vec<String>> {
        let (mut vm, (txn, context)) = (Self::new(), within.unzip());
        let run = vm.state.host();
        match context {
            Some(context) => run.reach_outside(context, false),
            None => run.deadline.set(Instant::now().checked_add(module.config().top_level_limit)),
        }
        vm.run_module(module, txn, |stack, run| {
            let exports = modules::instantiate(stack, run, module)?;
            Ok(modules::function_names(stack, exports))
        })
    }

    pub(crate) fn call(
        &mut self,
        txn: &mut dyn Transaction,
        call: &Call,
    ) -> tinedb_stm::Result<Parcel> {
        if call.module.may_print() {
            self.state.host().reach_outside(call.context, matches!(call.caller, Caller::Client));
        }
        self.run_module(call.module, Some(txn), |stack, run| {
            if !stateless::push_kept(stack, run, call.module, call.function) {
                push_fresh(stack, run, call)?;
            }
            let handler = stack.top();
            stack.insert_handler(handler);
            match call.arguments {
                Arguments::Json(all) => {
                    all.iter().try_for_each(|it| convert::push_value(stack, run, it))
                }
                Arguments::Parcels(all) => {
                    all.iter().try_for_each(|it| convert::push_parcel(stack, run, it))
                }
            }?;
            run.enter_procedure(call.context);
            errors::call_protected(stack, run, handler)?;
            stack.truncate(handler + 1);
            convert::read(stack, run, handler + 1, Purpose::Result(call.caller)).map_err(|raise| {
                stack.push_slot(Slot::Exports);
                push_function(stack, stack.top(), call.function);
                raise.located(run, stack.defining_place())
            })
        })
    }

    /// Runs `body` as a run of `module`.
    fn run_module<R>(
        &mut self,
        module: &Module,
        txn: Option<&mut dyn Transaction>,
        body: impl FnOnce(&mut Stack, &Run) -> Result<R, Raise>,
    ) -> tinedb_stm::Result<R> {
        let Self { state, is_spoiled } = self;
        let run = state.host();
        run.start(module);
        let enter = || {
            state.enter(|stack| {
                let result = body(stack, run);
                stack.push_slot(Slot::Environment);
                stack.clear(-1);
                stack.push_nil();
                stack.set_slot(Slot::Exports);
                if module.uses_require() {
                    stack.push_nil();
                    stack.set_slot(Slot::Instances);
                }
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

/// Makes a fresh instance of the call's module, and pushes its function.
fn push_fresh(stack: &mut Stack, run: &Run, call: &Call) -> Result<(), Raise> {
    let exports = modules::instantiate(stack, run, call.module)?;
    // A copy, so that `txn.fork` refuses a function that the run itself puts in the table.
    stack.push_clone(exports);
    stack.set_slot(Slot::Exports);
    stateless::keep(stack, run, call.module);
    push_function(stack, exports, call.function);
    if stack.kind(-1) != Kind::Function {
        let functions = modules::function_names(stack, exports);
        return Err(Raise::Located(call.module.lacks(call.function, &functions).into()));
    }
    Ok(())
}

fn push_function(stack: &mut Stack, exports: Index, name: &str) {
    stack.push_bytes(name);
    stack.get(exports);
}
