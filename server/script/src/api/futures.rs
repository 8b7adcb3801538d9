//! `txn.fork`, `txn.join_any` and a future's methods.

use std::any::Any;
use std::sync::Arc;

use tinedb_stm::Future;

use super::arguments;
use super::batches::changing;
use crate::convert::{self, Purpose, future_at, push_future};
use crate::luau::Slot;
use crate::module::Procedure;
use crate::parcel::Parcel;
use crate::run::{Arguments, Call, Caller, Function, Outcome, Raise, Run, Stack};
use crate::transaction::{Transaction, Work};
use crate::{Context, pool};

/// A list of more futures than this is checked only at the first `txn.join_any` on it.
const LONG_LIST: usize = 64;

/// All that a future depends on besides its reads, and so the key of its memo.
pub(super) struct FutureKey {
    pub(super) procedure: Procedure,
    pub(super) arguments: Box<[Parcel]>,
    pub(super) context: Context,
}

impl Work for FutureKey {
    fn run(&self, txn: &mut dyn Transaction) -> tinedb_stm::Result<Parcel> {
        let Self { procedure, arguments, context } = self;
        let (module, function) = (procedure.module(), procedure.name());
        let arguments = Arguments::Parcels(arguments);
        pool::run(txn, &Call { module, context, function, arguments, caller: Caller::Procedure })
    }

    /// The time does not count. It differs only between the runs of a live procedure, where
    /// `txn.now` tells the engine which futures depend on it.
    fn is(&self, other: &dyn Any) -> bool {
        other.downcast_ref().is_some_and(|other: &Self| {
            self.context.seed() == other.context.seed()
                && self.procedure == other.procedure
                && self.arguments == other.arguments
        })
    }

    /// The seed is already a hash of the function and the arguments.
    fn digest(&self) -> u64 {
        self.context.seed()
    }
}

pub(super) fn install(stack: &mut Stack) {
    let functions =
        [(c"join", changing!(join)), (c"ready", changing!(ready)), (c"__eq", Function::new(equal))];
    convert::define_type(stack, Slot::FutureMetatable, "future", &functions);
}

fn join_future(run: &Run, future: &Future<Parcel>) -> Result<Parcel, Raise> {
    run.with_txn(|txn| Ok(txn.join(future)))?.map_err(|error| run.pass_on(error))
}

pub(super) fn fork(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.fork")?;
    let arguments = arguments::copies(stack, run, 2, Purpose::ForkArgument)?;
    let context = run.futures.borrow_mut().next_context(&*run.context()?, (&procedure, &arguments));
    let future =
        run.with_txn(|txn| txn.fork(Arc::new(FutureKey { procedure, arguments, context })))?;
    push_future(stack, run, future);
    Ok(1)
}

/// The table may have gaps, where the caller took out the futures that it had joined. A future's
/// place in it is the cursor from which Luau's iteration finds it.
pub(super) fn join_any(stack: &mut Stack, run: &Run) -> Outcome {
    arguments::table(stack, 1, "the argument of txn.join_any")?;
    let list = stack.address(1);
    if !run.futures.borrow().checked_lists.contains(&list) && check_futures(stack, run)? > LONG_LIST
    {
        run.futures.borrow_mut().checked_lists.insert(list);
    }
    // Luau gives each call room for these few values, so no Luau error can unwind the engine.
    let mut has_stray = false;
    let mut entry_from = |mut cursor| {
        while stack.push_next_entry(1, &mut cursor) {
            let future = future_at(stack, run, -1);
            stack.pop(2);
            match future {
                Some(future) => return Some((cursor - 1, future)),
                None => has_stray = true,
            }
        }
        None
    };
    let joined = run.with_txn(|txn| txn.join_any_from(list, &mut entry_from))?;
    if has_stray {
        check_futures(stack, run)?;
    }
    let Some((mut place, result)) = joined else {
        stack.push_nil();
        return Ok(1);
    };
    let result = result.map_err(|error| run.pass_on(error))?;
    stack.push_next_entry(1, &mut place);
    stack.pop(1);
    convert::push_parcel(stack, run, &result)?;
    Ok(2)
}

/// Checks the argument of `txn.join_any`, and counts its futures.
fn check_futures(stack: &mut Stack, run: &Run) -> Result<usize, Raise> {
    convert::refuse_unordered(stack, 1)?;
    let (mut count, mut cursor) = (0, 0);
    while stack.push_next_entry(1, &mut cursor) {
        if future_at(stack, run, -1).is_none() {
            return Err(arguments::mismatch(stack, -1, "each item of txn.join_any", "a future"));
        }
        count += 1;
        stack.pop(2);
    }
    Ok(count)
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
