//! Runs a list of operations in a transaction.
//!
//! The engine may run any list again from its start, so nothing here has an effect outside the
//! transaction, and the same reads always give the same results.

mod check;
pub(crate) mod dry_run;
mod forks;
pub(crate) mod patch;
mod printed;
mod resumable;
mod scan;
mod tally;

use std::sync::Arc;

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Op, Text, Value, quote};
use tinedb_script::{Context, Detacher, UserKeys, to_proto_error, write_forbidden};
use tinedb_stm::{self as stm, Txn};

use crate::config::access::Caller;
use crate::heap::Gauge;
use crate::keyspace::detached::Handles;
use crate::scheduler::Thread;
pub(crate) use forks::Forks;
use forks::{Captured, Forked};
pub(crate) use printed::{Printed, Unjoined, with_output};
pub(crate) use resumable::Resumable;
pub(crate) use scan::{page, page_reply};
use tally::Tally;

/// The name under which errors show the source of an `eval`.
const EVAL_MODULE: &str = "eval";

/// A list this short runs however full memory is, so that keys can always be read and deleted.
const SHORT_LIST: usize = 1000;

/// What the operations of one request share, on whichever threads they run.
#[derive(Clone)]
pub(crate) struct Environment {
    pub(crate) handles: Arc<Handles>,
    pub(crate) caller: Caller,
    pub(crate) gauge: Gauge,
    pub(crate) thread: Thread,
    /// Which request of its transaction this is.
    pub(crate) request: u64,
}

/// Runs the operations of a request, and gives their results.
pub(crate) fn run(
    txn: &mut Txn<Packed>,
    environment: &Environment,
    context: &Context,
    forks: &mut Forks,
    ops: &[Op],
) -> stm::Result<Vec<Value>> {
    let mut runner = Runner { environment, forks, captured: &Vec::new(), path: Vec::new() };
    Ok(runner.list(txn, context, ops)?.0)
}

/// What an operator sees of `ops`: the first function that they run, or else their number.
pub(crate) fn describe(ops: &[Op]) -> String {
    const SHOWN_BYTES: usize = 300;
    match first_procedure(ops) {
        Some(name) => name[..name.floor_char_boundary(SHOWN_BYTES)].to_owned(),
        None if ops.len() == 1 => "1 operation".into(),
        None => format!("{} operations", ops.len()),
    }
}

/// The first function that `ops` run, if one comes early. A label is not worth a long search.
pub(crate) fn first_procedure(ops: &[Op]) -> Option<&str> {
    fn search<'o>(ops: &'o [Op], steps_left: &mut usize) -> Option<&'o str> {
        for op in ops {
            *steps_left = steps_left.checked_sub(1)?;
            let found = match op {
                Op::Call { function, .. } => Some(function.as_str()),
                Op::Eval { .. } => Some(EVAL_MODULE),
                Op::Fork { ops, .. } | Op::Try { ops } => search(ops, steps_left),
                _ => None,
            };
            if found.is_some() {
                return found;
            }
        }
        None
    }
    search(ops, &mut 1000)
}

/// The function that the operation at `path` runs, or else the first one among those inside it.
pub(crate) fn procedure_at<'o>(ops: &'o [Op], path: &[usize]) -> Option<&'o str> {
    let (&index, rest) = path.split_first()?;
    match ops.get(index)? {
        Op::Fork { ops, .. } | Op::Try { ops } if !rest.is_empty() => procedure_at(ops, rest),
        op => first_procedure(std::slice::from_ref(op)),
    }
}

/// Runs the operations of one future, or of the top level.
struct Runner<'a> {
    environment: &'a Environment,
    forks: &'a mut Forks,
    captured: &'a Captured,
    /// The indexes that lead from the request to the list being run.
    path: Vec<usize>,
}

impl Runner<'_> {
    fn list(
        &mut self,
        txn: &mut Txn<Packed>,
        context: &Context,
        ops: &[Op],
    ) -> stm::Result<(Vec<Value>, Tally)> {
        let mut results = Vec::with_capacity(ops.len());
        let mut tally = Tally::default();
        for (index, op) in ops.iter().enumerate() {
            results.push(self.list_item(txn, context, index, op, &mut tally)?);
        }
        self.note_end(context, None);
        Ok((results, tally))
    }

    #[inline]
    fn list_item(
        &mut self,
        txn: &mut Txn<Packed>,
        context: &Context,
        index: usize,
        op: &Op,
        tally: &mut Tally,
    ) -> stm::Result<Value> {
        txn.poll()?;
        if index >= SHORT_LIST {
            self.environment.gauge.check_ceiling()?;
        }
        self.op(txn, context, index, op, tally).map_err(|error| {
            let error = self.locate(error, index);
            if printed::is_final(&error) {
                self.note_end(context, Some(index));
            }
            error
        })
    }

    fn note_end(&self, context: &Context, failed_at: Option<usize>) {
        if let Some(printed) = self.environment.handles.printed_so_far() {
            printed.list_ended(context, failed_at);
        }
    }

    fn op(
        &mut self,
        txn: &mut Txn<Packed>,
        context: &Context,
        index: usize,
        op: &Op,
        tally: &mut Tally,
    ) -> stm::Result<Value> {
        let Environment { handles, gauge, thread, .. } = self.environment;
        let (modules, limits) = (handles.modules(), handles.limits());
        let own_context = || context.branch(index as u64);
        let result = match op {
            Op::Get { key } => UserKeys::of(txn).get(key)?.unwrap_or_default(),
            Op::Put { key, value } => UserKeys::of(txn).put(key, value).map(|()| Value::Null)?,
            Op::Delete { key } => UserKeys::of(txn).delete(key).map(|()| Value::Null)?,
            Op::Add { key, by } => UserKeys::of(txn).add(key, (*by).into())?,
            Op::PutExpiring { key, value, expiry } => UserKeys::of(txn)
                .put_expiring(key, value, *expiry, context.request_ms())
                .map(|()| Value::Null)?,
            Op::Expire { key, expiry } => {
                UserKeys::of(txn).expire(key, *expiry, context.request_ms())?.into()
            }
            Op::Expiry { key } => UserKeys::of(txn).expiry(key)?.map_or(Value::Null, Value::from),
            Op::Patch { key, patch } => {
                patch::apply(txn, key, patch, limits, *thread).map(|()| Value::Null)?
            }
            Op::Count(asked) => UserKeys::of(txn).count(scan::range(asked), asked.limit)?.into(),
            Op::DeleteRange(asked) => {
                UserKeys::of(txn).delete_range(scan::range(asked), asked.limit)?.into()
            }
            Op::Check { key, condition } => {
                let found = UserKeys::of(txn).get(key)?;
                match check::check(key, found.as_ref(), condition) {
                    Ok(()) => Value::Null,
                    Err(_) if condition.wait => return Err(txn.wait_for_change(None)),
                    Err(failure) => return Err(stm::Error::abort(failure)),
                }
            }
            Op::Call { function, args } => {
                let (stored, function) = modules.resolve(txn, function, *thread)?;
                modules.runtime.call_packed(txn, &own_context(), &stored.module, function, args)?
            }
            Op::Eval { source, args } => {
                let module = modules.compile(txn, EVAL_MODULE, source, *thread)?;
                if !module.roundings().is_empty()
                    && let Some(output) = handles.output()
                {
                    output.warn(own_context().seed(), module.roundings());
                }
                modules.runtime.call_packed(txn, &own_context(), &module, "main", args)?
            }
            Op::Detach { function: qualified, args } => {
                let (stored, function) = modules.resolve(txn, qualified, *thread)?;
                let functions = modules.runtime.functions_in(txn, context, &stored.module)?;
                if !functions.iter().any(|exported| exported == function) {
                    return Err(no_such_function(qualified));
                }
                handles.detach(txn, &own_context(), &stored.module, function, args)?.into()
            }
            Op::JoinDetached { handle } => handles.join(txn, context, handle)?,
            Op::Fork { id, ops } => {
                self.fork(txn, own_context(), index, id, ops).map(|()| Value::Null)?
            }
            // These three count their own results.
            Op::Scan(scan) => return scan::items(txn, scan, tally, limits, *gauge, *thread),
            Op::Join { id } => return self.join(txn, id, tally),
            Op::Try { ops } => return self.attempt(txn, &own_context(), index, ops, tally),
            _ => return Err(stm::Error::abort(Error::bad_request("unknown operation"))),
        };
        tally.add(txn, &result, limits, *thread)?;
        Ok(result)
    }

    fn fork(
        &mut self,
        txn: &mut Txn<Packed>,
        context: Context,
        index: usize,
        id: &Text,
        ops: &Arc<[Op]>,
    ) -> stm::Result<()> {
        self.forks.check_unused(id).map_err(stm::Error::abort)?;
        let captured = self.forks.capture(ops, self.captured);
        let path = self.path_to(index);
        // Its place fixes its operations and its context, so this is all that it depends on.
        let key = (self.environment.request, path.clone(), captured.clone());
        let (environment, ops) = (self.environment.clone(), Arc::clone(ops));
        let fork = txn.fork_keyed(key, move |txn| {
            let mut forks = Forks::default();
            let mut runner = Runner {
                environment: &environment,
                forks: &mut forks,
                captured: &captured,
                path: path.clone(),
            };
            let (results, tally) = runner.list(txn, &context, &ops)?;
            Ok(Forked { results: results.into(), tally, escaping: forks.into_escaping() })
        })?;
        self.forks.add(id.clone(), fork);
        Ok(())
    }

    fn join(&mut self, txn: &mut Txn<Packed>, id: &Text, tally: &mut Tally) -> stm::Result<Value> {
        let fork = self.forks.find(id, self.captured).map_err(stm::Error::abort)?;
        let joined = txn.join(&fork).map_err(|error| match error {
            stm::Error::Undone => undone(id),
            other => other,
        })?;
        tally.add_wrapped(joined.tally, 1, "[]".len(), self.environment.handles.limits())?;
        self.forks.add_escaping(&joined);
        Ok(joined.results)
    }

    /// The `try` operation. Its forks belong to the list around it.
    fn attempt(
        &mut self,
        txn: &mut Txn<Packed>,
        context: &Context,
        index: usize,
        ops: &[Op],
        tally: &mut Tally,
    ) -> stm::Result<Value> {
        let (limits, thread) = (self.environment.handles.limits(), self.environment.thread);
        self.path.push(index);
        let outcome = txn.nested(|txn| self.list(txn, context, ops));
        self.path.pop();
        match outcome? {
            Ok((results, inner)) => {
                tally.add_wrapped(inner, 2, r#"{"ok":[]}"#.len(), limits)?;
                Ok(Value::object([("ok", results.into())]))
            }
            Err(error) => {
                let error = to_proto_error(&self.locate(error, index));
                let result = Value::object([("error", error.to_value())]);
                tally.add(txn, &result, limits, thread)?;
                Ok(result)
            }
        }
    }

    /// Gives a failure the path of operation `index`, unless it has that of one further in.
    fn locate(&self, error: stm::Error, index: usize) -> stm::Error {
        if error.is_interrupt() || error.downcast_ref::<Error>().is_some_and(|it| it.op.is_some()) {
            return error;
        }
        let mut located = match error {
            stm::Error::ReadOnly if !self.environment.caller.may_write() => write_forbidden(),
            error => to_proto_error(&error),
        };
        located.op = Some(self.path_to(index));
        stm::Error::abort(located)
    }

    fn path_to(&self, index: usize) -> Vec<usize> {
        [&self.path[..], &[index]].concat()
    }
}

fn no_such_function(qualified: &str) -> stm::Error {
    let message = format!(
        "there is no function {}; GET /v1/modules lists those of each module",
        quote(qualified)
    );
    stm::Error::abort(Error::new(ErrorCode::NotFound, message))
}

fn undone(id: &str) -> stm::Error {
    let message = format!(
        "the fork {} was undone with the `try` that made it; join it inside that `try`",
        quote(id)
    );
    stm::Error::abort(Error::bad_request(message))
}
