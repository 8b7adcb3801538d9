//! `detach` and `join` by handle, `require` and `print`, as one transaction sees them.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Limits, Value, quote};
use tinedb_script::{Context, Detacher, Module, Output};
use tinedb_stm::{self as stm, Txn};

use super::record::{Call, Record, State};
use super::sources::{self, Required};
use super::{Detached, Run};
use crate::keyspace::modules::Modules;
use crate::keyspace::operations::Printed;
use crate::keyspace::system::{Space, expiry};
use crate::scheduler::Thread;

/// A reference to [`Detached`] with a reference count of its own. Each thread clones its own for its
/// transactions, so that the cores do not fight over one count.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "the outer count is the point")]
pub(crate) struct DetachedRef(Arc<Arc<Detached>>);

impl DetachedRef {
    pub(crate) fn new(detached: &Arc<Detached>) -> Self {
        Self(Arc::new(Arc::clone(detached)))
    }
}

impl Deref for DetachedRef {
    type Target = Detached;

    fn deref(&self) -> &Detached {
        &self.0
    }
}

pub(crate) struct Handles {
    detached: DetachedRef,
    now_ms: u64,
    thread: Thread,
    /// Within a detached future, the modules as they were when it was detached.
    required: Required,
    printed: OnceLock<Arc<Printed>>,
}

impl Handles {
    pub(crate) fn new(detached: DetachedRef, now_ms: u64, thread: Thread) -> Self {
        Self { detached, now_ms, thread, required: Required::new(), printed: OnceLock::new() }
    }

    /// A transaction reaches the modules and the limits through here, because each shared reference
    /// count that it raises is a cache line that the cores fight over.
    pub(crate) fn modules(&self) -> &Modules {
        &self.detached.modules
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.detached.limits
    }

    /// `None` until a procedure runs that may print.
    pub(crate) fn printed_so_far(&self) -> Option<&Arc<Printed>> {
        self.printed.get()
    }

    /// Shares what `earlier` has printed, for a transaction that goes on from its work.
    pub(crate) fn print_after(&self, earlier: &Self) {
        _ = self.printed.set(Arc::clone(earlier.printed.get_or_init(Arc::default)));
    }

    /// Gives the future's result, and applies its writes unless an earlier join has.
    pub(super) fn take_effect(&self, txn: &mut Txn<Packed>, handle: &str) -> stm::Result<Value> {
        let key = Space::Detached.key(handle);
        let record = txn.get(&key)?.and_then(|stored| Record::read(&stored, self.now_ms));
        let Record { expiry, state } = record.ok_or_else(|| unknown(handle))?;
        let call = match state {
            State::Joined(result) => return Ok(result),
            State::Running => return Err(joins_itself(handle)),
            State::Pending(call) => call,
        };
        if let Some(result) = self.adopt(txn, handle)? {
            return Ok(result);
        }
        // Nested, because the joiner may catch the error and go on.
        txn.nested(|txn| {
            txn.put(&key, Record { expiry: expiry.clone(), state: State::Running }.into())?;
            let result = self.run_in_place(txn, &call)?;
            txn.put(&key, Record { expiry, state: State::Joined(result.clone()) }.into())?;
            Ok(result)
        })?
    }

    /// Takes over the run ahead, if there is one and its reads still hold. One that is still in
    /// the queue is not waited for: the joiner may be holding the worker that it needs.
    fn adopt(&self, txn: &mut Txn<Packed>, handle: &str) -> stm::Result<Option<Value>> {
        match self.detached.run(handle) {
            Run::InProgress { ticket } => txn.suspend(ticket).map(|()| None),
            Run::Ready(prepared) => txn.adopt(&prepared),
            Run::None => Ok(None),
        }
    }

    fn run_in_place(&self, txn: &mut Txn<Packed>, call: &Call) -> stm::Result<Value> {
        let modules = self.modules();
        let (source, required) = sources::unbundle(&call.source);
        let (detached, printed) = (self.detached.clone(), OnceLock::new());
        let inner = Self { detached, required, printed, ..*self };
        let module = modules.compile(txn, &call.module, source, self.thread)?;
        let context = Context::for_packed(call.now_ms, call.seed, Arc::new(inner));
        modules.runtime.call_packed(txn, &context, &module, &call.function, &call.args)
    }
}

impl Detacher<Packed> for Handles {
    fn detach(
        &self,
        txn: &mut Txn<Packed>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> stm::Result<String> {
        let (now_ms, seed) = (context.now_ms(), context.seed());
        let handle = self.detached.handle(now_ms, seed);
        let call = Call {
            module: module.name().into(),
            source: sources::bundle(txn, module, self)?,
            function: function.into(),
            args: args.into(),
            now_ms,
            seed,
        };
        let expiry = expiry(self.now_ms, self.detached.limits.detached_time);
        let record = Record { expiry, state: State::Pending(call) };
        txn.put(Space::Detached.key(&handle), record.into())?;
        Ok(handle)
    }

    fn join(&self, txn: &mut Txn<Packed>, _: &Context, handle: &str) -> stm::Result<Value> {
        self.take_effect(txn, handle)
    }

    fn module(&self, txn: &mut Txn<Packed>, name: &str) -> stm::Result<Module> {
        match self.required.get(name) {
            Some(source) => self.modules().compile(txn, name, source, self.thread),
            None => Ok(self.modules().find(txn, name, self.thread)?.module.clone()),
        }
    }

    fn output(&self) -> Option<&Output> {
        Some(&self.printed.get_or_init(Arc::default).output)
    }
}

fn unknown(handle: &str) -> stm::Error {
    let message = format!(
        "no detached future has the handle {}: its transaction did not commit, or it has expired \
         (see `tinedb serve --detached-ttl`)",
        quote(handle)
    );
    stm::Error::abort(Error::new(ErrorCode::NotFound, message))
}

fn joins_itself(handle: &str) -> stm::Error {
    let message = format!("the detached future {} joins itself, and so cannot end", quote(handle));
    stm::Error::abort(Error::new(ErrorCode::ProcedureError, message))
}
