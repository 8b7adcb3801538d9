//! What a procedure learns from outside the store: the time, its random seed, detached futures.

use std::any::Any;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::quality::FixedState;
use tinedb_packed::Packed;
use tinedb_proto::{Error, ErrorCode, Value, quote};
use tinedb_stm::Txn;

use crate::transaction::Transaction;
use crate::{Module, Output};

/// What the embedder does for a transaction's procedures. It keeps the detached futures of
/// `txn.detach` and `txn.join`, and may also serve `require` and `print`.
pub trait Detacher<V: tinedb_stm::Value = Value>: Send + Sync {
    /// Starts `function` as a detached future, and gives its handle.
    ///
    /// `context.seed()` differs for each detach of a transaction and is the same on a replay, so a
    /// handle that is derived from it keeps the replay on the same path.
    fn detach(
        &self,
        txn: &mut Txn<V>,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<String>;

    /// Makes the future behind `handle` take effect in `txn`, and gives its result.
    fn join(&self, txn: &mut Txn<V>, context: &Context, handle: &str) -> tinedb_stm::Result<Value>;

    /// The module that `require(name)` means in `txn`. By default there is none.
    fn module(&self, _txn: &mut Txn<V>, name: &str) -> tinedb_stm::Result<Module> {
        let message = format!("there is no module {}", quote(name));
        Err(tinedb_stm::Error::abort(Error::new(ErrorCode::NotFound, message)))
    }

    /// Where `print` prints. By default its lines are dropped.
    fn output(&self) -> Option<&Output> {
        None
    }
}

/// A [`Detacher`], whichever type its store keeps values in.
#[derive(Clone)]
pub(crate) enum Embedder {
    Plain(Arc<dyn Detacher>),
    Packed(Arc<dyn Detacher<Packed>>),
}

fn typed<V: tinedb_stm::Value>(txn: &mut dyn Transaction) -> &mut Txn<V> {
    (txn as &mut dyn Any).downcast_mut().expect("the context was made for this kind of store")
}

impl Embedder {
    pub(crate) fn detach(
        &self,
        txn: &mut dyn Transaction,
        context: &Context,
        module: &Module,
        function: &str,
        args: &[Value],
    ) -> tinedb_stm::Result<String> {
        match self {
            Self::Plain(it) => it.detach(typed(txn), context, module, function, args),
            Self::Packed(it) => it.detach(typed(txn), context, module, function, args),
        }
    }

    pub(crate) fn join(
        &self,
        txn: &mut dyn Transaction,
        context: &Context,
        handle: &str,
    ) -> tinedb_stm::Result<Value> {
        match self {
            Self::Plain(it) => it.join(typed(txn), context, handle),
            Self::Packed(it) => it.join(typed(txn), context, handle),
        }
    }

    pub(crate) fn module(
        &self,
        txn: &mut dyn Transaction,
        name: &str,
    ) -> tinedb_stm::Result<Module> {
        match self {
            Self::Plain(it) => it.module(typed(txn), name),
            Self::Packed(it) => it.module(typed(txn), name),
        }
    }

    pub(crate) fn output(&self) -> Option<&Output> {
        match self {
            Self::Plain(it) => it.output(),
            Self::Packed(it) => it.output(),
        }
    }
}

/// The surroundings of a call. The same context and the same reads give the same run.
#[derive(Clone)]
pub struct Context {
    now_ms: u64,
    request_ms: u64,
    seed: u64,
    pub(crate) may_write: bool,
    pub(crate) detacher: Embedder,
}

impl Context {
    /// Make one for each transaction, and keep it across that transaction's attempts.
    pub fn new(now_ms: u64, seed: u64, detacher: Arc<dyn Detacher>) -> Self {
        Self {
            now_ms,
            request_ms: now_ms,
            seed,
            may_write: true,
            detacher: Embedder::Plain(detacher),
        }
    }

    /// Like [`Context::new`], for [`Runtime::call_packed`](crate::Runtime::call_packed).
    pub fn for_packed(now_ms: u64, seed: u64, detacher: Arc<dyn Detacher<Packed>>) -> Self {
        Self {
            now_ms,
            request_ms: now_ms,
            seed,
            may_write: true,
            detacher: Embedder::Packed(detacher),
        }
    }

    /// Says whether the caller has the right to write. It stops no write, which is up to the
    /// transaction's being read-only, but makes that refusal a `forbidden`.
    #[must_use]
    pub fn may_write(self, may_write: bool) -> Self {
        Self { may_write, ..self }
    }

    /// For a later request of an open transaction, which started at `request_ms`.
    #[must_use]
    pub fn in_request_at(self, request_ms: u64) -> Self {
        Self { request_ms, ..self }
    }

    /// The time from which a TTL counts. It is `txn.now()`, unless the transaction is an open one.
    pub fn request_ms(&self) -> u64 {
        self.request_ms
    }

    /// The context of the transaction's part number `index`, with random numbers of its own.
    pub fn branch(&self, index: u64) -> Self {
        self.with_seed(self.derive_seed(index))
    }

    /// What `txn.now()` returns.
    pub fn now_ms(&self) -> u64 {
        self.now_ms
    }

    /// The seed of `math.random`.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    pub(crate) fn derive_seed(&self, label: impl Hash) -> u64 {
        FixedState::with_seed(self.seed).hash_one(label)
    }

    pub(crate) fn with_seed(&self, seed: u64) -> Self {
        Self { seed, ..self.clone() }
    }
}
