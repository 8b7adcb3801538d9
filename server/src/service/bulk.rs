//! The transaction of an import or an export.
//!
//! It may last far longer than others, since its length is that of the data. In return it runs no
//! code, so each of its requests ends by itself, and it still expires when it is left idle.

use std::sync::Arc;
use std::time::Instant;

use tinedb_proto::{Error, Op, Reply, Result, Text};
use tinedb_stm as stm;

use super::open::PAGE_BYTES;
use super::open_table::Session;
use super::{Answer, Service};
use crate::config::access::Caller;
use crate::keyspace::modules;
use crate::scheduler::Thread;

pub(super) fn check_ops(ops: &[Op]) -> Result<()> {
    let is_taken =
        |op: &Op| matches!(op, Op::Put { .. } | Op::PutExpiring { .. } | Op::Delete { .. });
    let other = ops.iter().position(|op| !is_taken(op));
    other.map_or(Ok(()), |index| {
        let message = "a bulk transaction takes no operations but put and delete; begin an \
                       ordinary one for the rest";
        Err(Error::bad_request(message).in_op(index))
    })
}

impl Service {
    pub(super) fn begin_bulk(
        &self,
        read_only: bool,
        caller: Caller,
        deadline: Instant,
    ) -> Result<Reply> {
        let options = stm::Options::new().read_only(read_only).deadline(deadline);
        self.open_session(options, deadline, caller, true)
    }

    pub(super) fn read_modules(self: &Arc<Self>, id: &str, start: Text) -> Answer {
        self.step(id, None, move |Session { txn, .. }, _| {
            modules::page(txn, &start, PAGE_BYTES).map(Reply::Page)
        })
    }

    pub(super) fn write_module(self: &Arc<Self>, id: &str, name: Text, source: Text) -> Answer {
        self.step(id, None, move |Session { txn, environment, is_bulk, .. }, _| {
            if !*is_bulk {
                let refusal = Error::bad_request("only a bulk transaction can store a module");
                return Err(stm::Error::abort(refusal));
            }
            let functions =
                environment.handles.modules().put(txn, &name, &source, None, Thread::MayBlock)?;
            Ok(Reply::Functions(modules::names(&functions)))
        })
    }
}
