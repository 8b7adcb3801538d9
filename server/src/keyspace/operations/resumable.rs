//! Runs a list of an open transaction, which cannot be started again.
//!
//! A join that suspends it undoes only the operation that it is in, and the list goes on from there.

use tinedb_packed::Packed;
use tinedb_proto::{Op, Value};
use tinedb_script::Context;
use tinedb_stm::{self as stm, OpenTxn};

use super::tally::Tally;
use super::{Environment, Forks, Runner};

/// How far a list has come.
#[derive(Default)]
pub(crate) struct Resumable {
    results: Vec<Value>,
    tally: Tally,
}

impl Resumable {
    /// Like [`run`](super::run). After `Suspended`, call it again with the same `context` and `ops`.
    pub(crate) fn run(
        &mut self,
        txn: &mut OpenTxn<Packed>,
        environment: &Environment,
        context: &Context,
        forks: &mut Forks,
        ops: &[Op],
        may_suspend: impl Fn() -> bool,
    ) -> stm::Result<Vec<Value>> {
        let mut runner = Runner { environment, forks, captured: &Vec::new(), path: Vec::new() };
        self.results.reserve(ops.len() - self.results.len());
        for (index, op) in ops.iter().enumerate().skip(self.results.len()) {
            let mut item = |txn: &mut _| runner.list_item(txn, context, index, op, &mut self.tally);
            let result =
                if may_join(op) && may_suspend() { txn.suspendable_step(item) } else { item(txn) };
            self.results.push(result?);
        }
        runner.note_end(context, None);
        Ok(std::mem::take(&mut self.results))
    }
}

/// Whether `op` may join a detached future outside any fork.
fn may_join(op: &Op) -> bool {
    matches!(op, Op::JoinDetached { .. } | Op::Call { .. } | Op::Eval { .. } | Op::Try { .. })
}
