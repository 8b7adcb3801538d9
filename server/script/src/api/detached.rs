//! `txn.detach` and `txn.join`, which the embedder's [`Detacher`](crate::Detacher) carries out.

use std::cell::Cell;

use tinedb_proto::{Error, ErrorCode, Value};

use super::{arguments, futures};
use crate::convert::{self, Purpose};
use crate::parcel::Parcel;
use crate::run::{Outcome, Run, Stack};

/// A join may run the detached function here, and that may join again, each time on a new VM.
const MOST_NESTED_JOINS: usize = 200;

thread_local! {
    static NESTED_JOINS: Cell<usize> = const { Cell::new(0) };
}

pub(super) fn detach(stack: &mut Stack, run: &Run) -> Outcome {
    let procedure = arguments::procedure(stack, run, "txn.detach")?;
    let copies = arguments::copies(stack, run, 2, Purpose::Stored)?;
    let args: Vec<Value> = copies.into_iter().map(Parcel::into_json).collect();
    let (module, function) = (procedure.module(), procedure.name());
    let context =
        run.futures.borrow_mut().next_context(&*run.context()?, (module.name(), function, &args));
    let handle =
        run.with_txn(|txn| context.detacher.detach(txn, &context, module, function, &args))?;
    stack.push_bytes(handle);
    Ok(1)
}

pub(super) fn join(stack: &mut Stack, run: &Run) -> Outcome {
    if convert::future_at(stack, run, 1).is_some() {
        return futures::join(stack, run);
    }
    let handle = arguments::text(stack, 1, "the handle of txn.join")?;
    let context = run.context()?;
    let level = Level::enter()?;
    let result = run.with_txn(|txn| context.detacher.join(txn, &context, handle))?;
    drop(level);
    convert::push_value(stack, run, &result)?;
    Ok(1)
}

/// Counts in [`NESTED_JOINS`] while it lives.
struct Level;

impl Level {
    fn enter() -> Result<Self, Error> {
        if NESTED_JOINS.get() >= MOST_NESTED_JOINS {
            let message = format!(
                "joins of detached futures nest deeper than the limit of {MOST_NESTED_JOINS} levels"
            );
            return Err(Error::new(ErrorCode::LimitExceeded, message));
        }
        NESTED_JOINS.set(NESTED_JOINS.get() + 1);
        Ok(Self)
    }
}

impl Drop for Level {
    fn drop(&mut self) {
        NESTED_JOINS.set(NESTED_JOINS.get() - 1);
    }
}
