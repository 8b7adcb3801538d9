//! `txn.fork`, `txn.map`, `txn.join_any` and a future's methods.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::HashMap;
use tinedb_stm::Future;

use super::arguments;
use crate::convert::{self, Parcel, Purpose};
use crate::luau::{Function, Index, Slot, Stack, Userdata};
use crate::run::{Outcome, Raise, Run};
use crate::vm::{Call, Caller};
use crate::{Context, Module, pool};

/// The futures that a run holds. Luau gets only their positions, so that the engine's handles are
/// dropped when the run ends, not when the collector gets to them.
#[derive(Default)]
pub(crate) struct Futures {
    handles: Vec<Future<Parcel>>,
    /// How often the run has forked or detached each function with each list of arguments, by their hash.
    repeats: Option<HashMap<u64, u64>>,
}

impl Futures {
    /// The context of the next future that runs `work`.
    ///
    /// Its seed depends on what it runs, not on how many futures came before it, so a replay that
    /// forks one more or one fewer still reuses the rest. Forking the same twice gives two seeds.
    pub(super) fn next_context(&mut self, parent: &Context, work: impl Hash) -> Context {
        let digest = parent.derive_seed(work);
        let repeats = self.repeats.get_or_insert_default().entry(digest).or_default();
        *repeats += 1;
        parent.with_seed(parent.derive_seed((digest, *repeats)))
    }
}

/// A position in [`Futures::handles`].
struct Handle(usize);

impl Userdata for Handle {
    const METATABLE: Slot = Slot::FutureMetatable;
}

/// All that a future depends on besides its reads, and so the key of its memo.
struct FutureKey {
    module: Module,
    function: usize,
    arguments: Box<[Parcel]>,
    context: Context,
}

impl PartialEq for FutureKey {
    fn eq(&self, other: &Self) -> bool {
        let summary = |key: &Self| (key.context.seed(), key.context.now_ms(), key.function);
        summary(self) == summary(other)
            && self.module == other.module
            && self.arguments == other.arguments
    }
}

impl Eq for FutureKey {}

impl Hash for FutureKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        // The seed is already a hash of the function and the arguments.
        self.context.seed().hash(state);
    }
}

pub(super) fn install(stack: &mut Stack) {
    let functions = [
        (c"join", Function::new(join)),
        (c"ready", Function::new(ready)),
        (c"__eq", Function::new(equal)),
    ];
    convert::define_type(stack, Slot::FutureMetatable, "future", &functions);
}

pub(crate) fn push_future(stack: &mut Stack, run: &Run, future: Future<Parcel>) {
    let handles = &mut run.futures.borrow_mut().handles;
    run.meter.charge(size_of_val(&future));
    handles.push(future);
    stack.push_userdata(Handle(handles.len() - 1));
}

pub(crate) fn future_at(stack: &Stack, run: &Run, index: Index) -> Option<Future<Parcel>> {
    run.futures.borrow().handles.get(stack.userdata::<Handle>(index)?.0).cloned()
}

/// Forks `function` with the values from `first` to the top as its arguments.
fn fork_function(
    stack: &mut Stack,
    run: &Run,
    function: usize,
    first: Index,
) -> Result<Future<Parcel>, Raise> {
    let arguments = arguments::copies(stack, run, first, Purpose::ForkArgument)?;
    let context = run.futures.borrow_mut().next_context(&*run.context()?, (function, &arguments));
    let key = Arc::new(FutureKey { module: run.module().clone(), function, arguments, context });
    run.with_txn(|txn| {
        txn.fork_keyed(Arc::clone(&key), move |txn| {
            let FutureKey { module, function, arguments, context } = &*key;
            let function = &module.functions()[*function];
            pool::run(
                txn,
                &Call { module, context, function, arguments, caller: Caller::Procedure },
            )
        })
    })
}

fn join_future(run: &Run, future: &Future<Parcel>) -> Result<Parcel, Raise> {
    run.with_txn(|txn| Ok(txn.join(future)))?.map_err(|error| run.pass_on(error))
}

pub(super) fn fork(stack: &mut Stack, run: &Run) -> Outcome {
    let function = arguments::procedure(stack, run, "txn.fork")?;
    let future = fork_function(stack, run, function, 2)?;
    push_future(stack, run, future);
    Ok(1)
}

pub(super) fn map(stack: &mut Stack, run: &Run) -> Outcome {
    let function = arguments::procedure(stack, run, "txn.map")?;
    let length = arguments::list(stack, 2, "the list of txn.map")?;
    let mut futures = Vec::with_capacity(length);
    for position in 1..=length {
        run.tick()?;
        stack.push_item(2, position);
        futures.push(fork_function(stack, run, function, stack.top())?);
        stack.pop(1);
    }

    // All are joined before one's error is raised, or another's would fail the commit even though
    // the caller had caught the first.
    let results: Vec<_> = futures.iter().map(|future| join_future(run, future)).collect();
    run.ensure_running()?;
    convert::push_array(stack, run, &results.into_iter().collect::<Result<Vec<_>, _>>()?)?;
    Ok(1)
}

pub(super) fn join_any(stack: &mut Stack, run: &Run) -> Outcome {
    arguments::table(stack, 1, "the argument of txn.join_any")?;
    crate::sandbox::refuse_unordered(stack, 1)?;
    // The table may have gaps, where the caller took out the futures that it had joined.
    let (mut futures, mut cursors, mut cursor) = (Vec::new(), vec![0], 0);
    while stack.push_next_entry(1, &mut cursor) {
        let future = future_at(stack, run, -1);
        futures.push(future.ok_or_else(|| {
            arguments::mismatch(stack, -1, "each item of txn.join_any", "a future")
        })?);
        cursors.push(cursor);
        stack.pop(2);
    }
    let Some((position, result)) = run.with_txn(|txn| txn.join_any(&futures))? else {
        stack.push_nil();
        return Ok(1);
    };
    let result = result.map_err(|error| run.pass_on(error))?;
    stack.push_next_entry(1, &mut cursors[position]);
    stack.pop(1);
    convert::push_parcel(stack, run, &result)?;
    Ok(2)
}

fn receiver(stack: &Stack, run: &Run) -> Result<Future<Parcel>, Raise> {
    future_at(stack, run, 1)
        .ok_or_else(|| arguments::mismatch(stack, 1, "self, as in future:join(),", "a future"))
}

pub(super) fn join(stack: &mut Stack, run: &Run) -> Outcome {
    let result = join_future(run, &receiver(stack, run)?)?;
    convert::push_parcel(stack, run, &result)?;
    Ok(1)
}

fn ready(stack: &mut Stack, run: &Run) -> Outcome {
    let future = receiver(stack, run)?;
    stack.push_boolean(run.with_txn(|txn| txn.is_ready(&future))?);
    Ok(1)
}

fn equal(stack: &mut Stack, run: &Run) -> Outcome {
    stack.push_boolean(future_at(stack, run, 1) == future_at(stack, run, 2));
    Ok(1)
}
