//! Puts what the procedures of a request printed in the order of its operations.
//!
//! A request in which nothing can print has no [`Printed`], and pays for none of this.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tinedb_proto::{Notes, Op, Reply, Text};
use tinedb_script::{Context, Output, to_proto_error};
use tinedb_stm as stm;

use super::Environment;

/// What a transaction's procedures have printed, in any of its attempts.
#[derive(Default)]
pub(crate) struct Printed {
    pub(crate) output: Output,
    /// For each list that failed when it last ran, by its context's seed, how many of its
    /// operations ran. The lines of the others are from an earlier attempt.
    reached: Mutex<HashMap<u64, usize>>,
}

/// The forks of an open transaction that no request has joined. One may still be running when its
/// own request is answered, so its lines go to the request that joins it.
#[derive(Default)]
pub(crate) struct Unjoined(HashMap<Text, (Context, Arc<[Op]>)>);

impl Printed {
    /// Notes that a list failed at an operation's index, or with `None` that it did not fail.
    pub(super) fn list_ended(&self, context: &Context, failed_at: Option<usize>) {
        match failed_at {
            Some(index) => self.reached.lock().insert(context.seed(), index + 1),
            None => self.reached.lock().remove(&context.seed()),
        };
    }
}

/// Adds to the outcome of `ops` what they printed.
#[inline]
pub(crate) fn with_output(
    outcome: stm::Result<Reply>,
    environment: &Environment,
    context: &Context,
    ops: &[Op],
    unjoined: Option<&mut Unjoined>,
) -> stm::Result<Reply> {
    let printed = environment.handles.printed_so_far().map(|printed| &**printed);
    if (printed.is_none() && unjoined.is_none()) || outcome.as_ref().is_err_and(|it| !is_final(it))
    {
        return outcome;
    }
    let mut walk = Walk { printed, unjoined, seeds: Vec::new() };
    walk.list(context, ops);
    let mut notes = Notes::default();
    notes.output = printed.map(|printed| printed.output.take(&walk.seeds)).unwrap_or_default();
    match outcome {
        Ok(reply) => Ok(reply.with_notes(notes)),
        Err(error) if notes.output.is_empty() => Err(error),
        Err(error) => Err(stm::Error::abort(to_proto_error(&error).with_output(notes.output))),
    }
}

/// Whether `error` is the outcome of the operations, rather than a reason to run them again.
pub(super) fn is_final(error: &stm::Error) -> bool {
    matches!(error, stm::Error::Aborted(_) | stm::Error::Timeout)
}

/// Finds the seeds of the calls that ran, in their order.
struct Walk<'a> {
    printed: Option<&'a Printed>,
    unjoined: Option<&'a mut Unjoined>,
    seeds: Vec<u64>,
}

impl Walk<'_> {
    fn list(&mut self, context: &Context, ops: &[Op]) {
        let reached = self.printed.and_then(|it| it.reached.lock().get(&context.seed()).copied());
        for (index, op) in ops.iter().enumerate().take(reached.unwrap_or(ops.len())) {
            let own_context = || context.branch(index as u64);
            match (op, &mut self.unjoined) {
                (Op::Call { .. } | Op::Eval { .. }, _) => self.seeds.push(own_context().seed()),
                (Op::Fork { id, ops }, Some(unjoined)) => {
                    unjoined.0.insert(id.clone(), (own_context(), Arc::clone(ops)));
                }
                (Op::Fork { ops, .. } | Op::Try { ops }, _) => self.list(&own_context(), ops),
                (Op::Join { id }, Some(unjoined)) => {
                    if let Some((context, ops)) = unjoined.0.remove(id) {
                        self.list(&context, &ops);
                    }
                }
                _ => {}
            }
        }
    }
}
