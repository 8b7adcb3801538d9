//! `txn.fork`, `txn.map`, `txn.join_any` and a future's methods.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use tinedb_stm::Future;

use super::arguments;
use crate::convert::{self, Purpose, future_at, push_future};
use crate::luau::{Index, Slot};
use crate::module::Procedure;
use crate::parcel::Parcel;
use crate::run::{Call, Caller, Function, Outcome, Raise, Run, Stack};
use crate::{Context, pool};

/// All that a future depends on besides its reads, and so the key of its memo.
struct FutureKey {
    procedure: Procedure,
    arguments: Box<[Parcel]>,
    context: Context,
}

impl PartialEq for FutureKey {
    fn eq(&self, other: &Self) -> bool {
        let summary = |key: &Self| (key.context.seed(), key.context.now_ms());
        summary(self) == summary(other)
            && self.procedure == other.procedure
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

/// Forks `procedure` with the values from `first` to the top as its arguments.
fn fork_function(
    stack: &mut Stack,
    run: &Run,
    procedure: &Procedure,
    first: Index,
) -> Result<Future<Parcel>, Raise> {
    let arguments = arguments::copies(stack, run, first, Purpose::ForkArgument)?;
    let context = run.futures.borrow_mut().next_context(&*run.context()?, (procedure, &arguments));
    let key = Arc::new(FutureKey { procedure: procedure.clone(), arguments, context });
    run.with_txn(|txn| {
        txn.fork_keyed(Arc::clone(&key), move |txn| {
            let FutureKey { procedure, arguments, context } = &*key;
            let (module, function) = (procedure.module(), procedure.name());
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
    let procedure = arguments::procedure(stack, run, "txn.fork")?;
    let future = fork_function(stack, run, &procedure, 2)?;
    push_future(stack, run, future);
    Ok(1)
}

pub(super) fn map(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.map")?;
    let length = arguments::list(stack, 2, "the list of txn.map")?;
    let mut futures = Vec::with_capacity(length);
    for position in 1..=length {
        run.tick()?;
        stack.push_item(2, position);
        futures.push(fork_function(stack, run, &procedure, stack.top())?);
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
    convert::refuse_unordered(stack, 1)?;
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
